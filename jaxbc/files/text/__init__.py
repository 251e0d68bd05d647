"""What all readers share: from bytes to text, to rows and to a table with its header; and writing whole files."""
