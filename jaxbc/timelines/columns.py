"""Which column of a table holds what: by its name or, where names do not say, by its values."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

from jaxbc.basics.structure import ColumnChoices, label_key, plain_name
from jaxbc.errors import InputError, some
from jaxbc.timelines import spellings
from jaxbc.timelines.cells import EMPTY, Sheet, note, words
from jaxbc.timelines.spellings import Content

Roles = Mapping[str, Collection[str]]
"""For each kind of column, the names that it may have."""
FLAG = "--column {}=NAME (columns= in Python)"
"""How the user names the column of a role."""
VERTEX = {"node", "id", "label", "name", "state", "site", "sensor", "vertices", "nodeid", "vertexid", "v"}
PLACE = VERTEX - {"id"} | {"antenna", "reader", "receiver", "station", "location", "place", "position", "room"}
WALK = {"walker", "trajectory", "traj", "track", "run", "trial", "session", "particle", "individual", "subject"}
WALK |= {"animal", "mouse", "rat", "bird", "bat", "fish", "tag", "user", "device", "person"}
WALK |= {f"{name}id" for name in (*WALK, "walk")}
TAG = {"transmitter", "transponder", "rfid", "chip", "pit", "pittag", "case", "caseid", "tagcode", "tagnumber"}
"""Names of the walk that count only if no column has a plainer one."""
_TAG_CODE = re.compile(r"(?=.*\d)(?!\d+\.\d+$)[\dA-Fa-f][-.\dA-Fa-f]{8,}")
"""As transponders are numbered."""
SIDES = {
    "enter": {"enter", "entry", "entered", "start", "begin", "arrival", "arrive", "in", "first", "onset"},
    "leave": {"leave", "left", "exit", "end", "stop", "departure", "depart", "out", "last", "offset"},
}
BETWEEN = {"from": "enter", "since": "enter", "to": "leave", "until": "leave"}
"""These name a side only in a column of dates or times, as they may also head places."""
TIME = {"time", "t", "timestamp", "datetime", "times", "timems", "unixtime", "epoch"}
DURATION = {"duration", "dur", "dwell", "dwelltime", "stay"}
CLOCK_WORDS = {"date", "year", "month", "day", "hour", "minute", "second", "time", "timestamp", "ms", "tz", "timezone"}
CLOCK_WORDS |= {"utc", "millis", "millisecond", "milliseconds", "msec", "microseconds", "hours", "minutes", "seconds"}
CLOCK_WORDS |= {"gmt", "gmtoff", "offset", "dst", "doy", "yday", "weekday", "week", "usec", "nsec", "nanoseconds"}
"""A column of numbers with one of these in its name looks like part of a time."""
CLOCK_CONTENTS = (Content.DATES, Content.DAYS, Content.TIMES)
_FORMS = ("{}", "{}time", "{}date", "{}datetime", "{}timestamp", "{}at", "time{}", "t{}")
NAMES = {side: {form.format(word) for word in own for form in _FORMS} for side, own in SIDES.items()}
"""The plain names of a side's time, without a unit."""


class Columns:
    """The columns of some sheets that share their header, and the roles that they have been given."""

    def __init__(self, sheets: Sequence[Sheet], chosen: ColumnChoices, flag: str = FLAG) -> None:
        self.sheets = sheets
        self.flag = flag
        self.names = sheets[0].names
        self.width = sheets[0].width
        self.excluded = {role for role, name in chosen.items() if name == "none"}
        self.roles = {role: self._named(role, name) for role, name in chosen.items() if role not in self.excluded}
        self.chosen = set(self.roles)
        if len(set(self.roles.values())) < len(self.roles):
            raise self.unclear("one column is named for two things")

    @staticmethod
    def by_names(sheet: Sheet, roles: Roles, required: int, chosen: ColumnChoices, flag: str = FLAG) -> "Columns":
        """For a table that has the first ``required`` of ``roles``. With no header, they stand in order."""
        columns = Columns([sheet], {role: name for role, name in chosen.items() if role in roles}, flag)
        if sheet.names is None and not columns.chosen and sheet.width <= len(roles):
            columns.roles = {role: k for k, role in enumerate(roles) if k < sheet.width and columns.wants(role)}
        for role, names in roles.items():
            columns.give(role, columns.called(role, names))
        columns.require(*list(roles)[:required])
        return columns

    def _named(self, role: str, name: str | int | None) -> int:
        header = self.names or []
        found = [k for k, x in enumerate(header) if x == name]
        if not found and not isinstance(name, int):
            found = [k for k, x in enumerate(header) if plain_name(x) == plain_name(str(name))]
        found = found or [k for k in range(self.width) if str(k + 1) == str(name)]
        if not found:
            raise self.unclear(f"there is no column {name!r} for the {role}")
        return self.only(role, found)

    @cached_property
    def samples(self) -> list[list[str]]:
        """For each column, its distinct texts that are not empty."""
        pooled = ({text: None for sheet in self.sheets for text in sheet.sample(k)} for k in range(self.width))
        return [[text for text in texts if text not in EMPTY] for texts in pooled]

    @cached_property
    def contents(self) -> list[Content]:
        """What each column holds."""
        return [spellings.content_of(texts) for texts in self.samples]

    def title(self, column: int) -> str:
        """A column, for a message."""
        return repr(self.names[column]) if self.names else f"column {column + 1}"

    def words(self, column: int) -> list[str]:
        """The words of its name."""
        return words(self.names[column]) if self.names else []

    def unit(self, column: int) -> float | None:
        """The seconds in the unit that ends its name, as in ``time (ms)``, ``duration_min`` or ``startms``."""
        return self._name_and_unit(column)[1]

    def stem(self, column: int) -> str:
        """Its plain name without the unit."""
        return self._name_and_unit(column)[0]

    def _name_and_unit(self, column: int) -> tuple[str, float | None]:
        name = plain_name(self.names[column]) if self.names else ""
        known = TIME | DURATION | NAMES["enter"] | NAMES["leave"]
        own = self.words(column)
        unit = next((spellings.SECONDS[word] for word in own[:0:-1] if word in spellings.SECONDS), None)
        if len(own) > 2 and ":" in (self.names or [""] * self.width)[column]:  # a pattern such as (h:mm:ss)
            unit = None
        for suffix, seconds in spellings.SECONDS.items():
            for stem in (name.removesuffix(suffix), name.removesuffix(f"in{suffix}")):
                if stem != name and stem in known:
                    is_plural = suffix == "s" and unit is None and stem not in DURATION
                    return stem, None if is_plural else seconds
        return name, unit

    def side(self, column: int) -> str | None:
        """Whether its name says that it is about the enter or the leave."""
        own = set(self.words(column)[:-1] if self.unit(column) else self.words(column))
        if "offset" in own and self.is_zone(column):  # from UTC, and not the opposite of an onset
            return next((side for side in SIDES if own & (SIDES[side] - {"in", "offset"})), None)
        if self.contents[column] in CLOCK_CONTENTS and (found := own & BETWEEN.keys()):
            return BETWEEN[min(found)]
        sides = [side for side in SIDES if self.stem(column) in NAMES[side]]
        sides = sides or [side for side in SIDES if own & (SIDES[side] - {"in"})]
        return sides[0] if len(sides) == 1 else None

    def spare(self, *contents: Content) -> list[int]:
        """The columns without a role that hold something, or one of ``contents``."""
        free = (k for k in range(self.width) if k not in self.roles.values())
        return [k for k in free if (self.contents[k] in contents if contents else self.samples[k])]

    def called(self, role: str, names: Collection[str]) -> list[int]:
        """The columns without a role that have the role's own name, or else one of ``names``."""
        free = [k for k in range(self.width) if k not in self.roles.values()]
        return [k for k in free if self.stem(k) == role] or [k for k in free if self.stem(k) in names]

    def wants(self, role: str) -> bool:
        """Whether the role is still to be given."""
        return role not in self.roles and role not in self.excluded

    def only(self, role: str, candidates: Sequence[int]) -> int:
        """The one candidate for a role."""
        if len(candidates) > 1:
            raise self.unclear(f"the {role} could be in any of {some(map(self.title, candidates))}", role)
        return candidates[0]

    def give(self, role: str, candidates: Sequence[int]) -> None:
        """Give a role that is wanted to its candidate, if there is one."""
        if candidates and self.wants(role):
            self.roles[role] = self.only(role, candidates)

    def require(self, *roles: str) -> None:
        """Refuse a table in which one of these has no column."""
        for role in roles:
            if role not in self.roles:
                raise self.unclear(f"cannot tell which column holds the {role}", role)

    def fits(self, column: int, labels: Collection[str]) -> bool:
        """Whether all its values are among some labels."""
        return bool(self.samples[column]) and all(label_key(text) in labels for text in self.samples[column])

    def counts_rows(self, column: int) -> bool:
        """Whether it only numbers the rows of each sheet."""
        return max(map(len, self.sheets)) > 1 and all(sheet.counts_rows(column) for sheet in self.sheets)

    def looks_like_time(self, column: int) -> bool:
        """By its values, or by its name if it holds numbers."""
        is_named = self.contents[column] is Content.NUMBERS and bool(CLOCK_WORDS & set(self.words(column)))
        return is_named or self.contents[column] in (*CLOCK_CONTENTS, Content.HALVES) or self.is_zone(column)

    def is_zone(self, column: int) -> bool:
        """Whether its heading says that it holds time zones, or its values can be nothing else. WEST may be a wing."""
        own = set(self.words(column))
        texts = self.samples[column][: spellings.WHAT_IS_SEEN]
        is_named = own & {"tz", "timezone"} or own >= {"time", "zone"} or "offset" in own and own & {"utc", "gmt"}
        is_named = is_named or "zone" in own and set(texts) <= spellings.ZONE_HOURS.keys()
        is_certain = all(spellings.is_only_zone(text) for text in texts)
        return bool(texts and (is_named or is_certain)) and self.contents[column] not in (Content.DATES, Content.DAYS)

    def find_walk(self) -> None:
        """By its name, unless it only numbers the rows."""
        for candidates in (self.called("walk", WALK | {"id"}), self.called("walk", TAG)):
            self.give("walk", [k for k in candidates if len(self.sheets[0]) < 3 or not self.counts_rows(k)])

    def require_walk(self) -> None:
        """Without a name, only tags show the walk. Another spare column that varies may hold it, or anything else."""
        if not self.wants("walk"):
            return
        spare = [k for k in self.spare() if not self.counts_rows(k) and not self.looks_like_time(k)]
        varying = [k for k in spare if len(self.samples[k]) > 1]
        if len(varying) > 1 or not all(_TAG_CODE.fullmatch(text) for k in varying for text in self.samples[k]):
            raise self.unclear("cannot tell which column holds the walk (walk=none says that there is one)", "walk")
        self.give("walk", varying)

    def note_unused_times(self) -> None:
        """No part of a time is left out without a word."""
        if unused := [k for k in self.spare() if self.looks_like_time(k)]:
            advice = "if one of them belongs to the times, name its role with --column ROLE=NAME"
            note(self.sheets[0].heading(), f"did not use {some(map(self.title, unused))}; {advice}")

    def describe(self, *roles: str) -> str:
        """What each column was taken for, or those of some roles."""
        taken = sorted((self.roles[role], role) for role in roles or self.roles)
        return ", ".join(f"{role.replace('_', ' ')} from {self.title(k)}" for k, role in taken)

    def unclear(self, cause: str, role: str = "") -> InputError:
        """An error about the columns, which lists them."""
        listing = f"there are {self.width} columns and no header"
        if self.names:
            listing = f"the columns are {some(map(repr, self.names), 12)}"
        advice = f". Name or number it with {self.flag.format(role)}" if role else ""
        return InputError(f"{self.sheets[0].heading()}: {cause}; {listing}{advice}")
