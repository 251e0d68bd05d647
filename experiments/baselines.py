"""What a competent user would write without jaxbc: NumPy, SciPy, quantecon and numba."""

import numpy as np
import scipy.optimize
import scipy.sparse


def transition_matrix(w, mu):
    return w / mu[:, None] + np.diag(1 - w.sum(1) / mu)


def sparse_first_passage(w, mu, observed, steps):
    """The recursion on all targets at once, with a CSR matrix."""
    p = (scipy.sparse.diags_array(1 / mu) @ w + scipy.sparse.diags_array(1 - w.sum(1) / mu)).tocsr()
    columns = np.arange(len(observed))
    values, r = np.zeros((len(mu), len(observed))), np.empty((steps, len(observed), len(observed)))
    values[observed, columns] = 1
    for t in range(steps):
        values = p @ values
        r[t] = values[observed]
        values[observed, columns] = 0
    return r


def histograms(w, mu, observed, steps, walks, rng):
    """The same recursion with a dense matrix, and a multinomial for each pair."""
    p, columns = transition_matrix(w, mu), np.arange(len(observed))
    values, r = np.eye(len(mu))[:, observed], np.zeros((len(observed), len(observed), steps + 1))
    for t in range(steps):
        values = p @ values
        r[..., t] = values[observed]
        values[observed, columns] = 0
    return np.moveaxis(rng.multinomial(walks, r)[..., :-1], -1, 0)


def direct(w, observed, hidden, known, r, tol):
    """The paper's algorithm, with the renewal recursion and no loop over basis vectors."""
    steps, b, _ = r.shape
    half = (steps + 1) // 2
    u = np.empty((steps + 1, b, b))
    u[0] = np.eye(b)
    returns = np.einsum("tyy->ty", u)
    for t in range(1, steps + 1):
        u[t] = (r[:t] * returns[t - 1 :: -1, None]).sum(0)
    back = np.arange(half)[::-1]
    connecting = u[back[:, None] + back].transpose(0, 2, 1, 3).reshape(half * b, -1)
    laplacian = np.diag(w.sum(1)) - w
    rows, inside = laplacian[observed], laplacian[hidden]
    phi = np.linalg.solve(inside[:, hidden], -inside[:, observed])
    delta = -(rows[:, observed] + rows[:, hidden] @ phi) / known[:, None]
    summed = np.concatenate([np.zeros((1, b, b)), u[: half - 1].cumsum(0)])[::-1]
    w_star = (summed @ delta + np.eye(b)).reshape(-1, b)
    h = np.linalg.lstsq(connecting, w_star, rcond=tol / np.linalg.norm(connecting))[0]
    inner = h.T @ (np.tile(known, half)[:, None] * w_star) - np.diag(known)
    j, k = np.nonzero(np.arange(b)[:, None] <= np.arange(b))
    products = (phi[:, j] * phi[:, k]).T
    return np.linalg.lstsq(products, inner[j, k], rcond=tol / np.linalg.norm(products))[0]


def likelihood_fit(w, observed, hidden, known, counts, walks, weighted=True):
    """SciPy's bounded least squares with an analytic Jacobian: on square roots of the counts, or else on the counts."""
    steps, b, _ = counts.shape
    n, m, degree, columns = len(w), len(hidden), w.sum(1), np.arange(b)
    target = np.sqrt(np.concatenate([counts, walks - counts.sum(0, keepdims=True)]) + 3 / 8)
    cache = {}

    def evaluate(theta):
        if cache.get("at") != theta.tobytes():
            mu = np.empty(n)
            mu[observed], mu[hidden] = known, degree[hidden] * np.exp(theta)
            p = transition_matrix(w, mu)
            state = np.zeros((n, b, m + 1))
            state[observed, columns, 0] = 1
            table, slopes = np.empty((steps + 1, b, b, m + 1)), 1 + np.arange(m)
            for t in range(steps):
                before, state = state, (p @ state.reshape(n, -1)).reshape(state.shape)
                state[hidden, :, slopes] += before[hidden, :, 0] - state[hidden, :, 0]
                table[t] = state[observed]
                state[observed, columns] = 0
            if not weighted:
                residual, jacobian = walks * table[:-1, ..., 0] - counts, walks * table[:-1, ..., 1:]
                cache.update(at=theta.tobytes(), residual=residual.ravel(), jacobian=jacobian.reshape(-1, m))
                return cache
            table[-1] = -table[:-1].sum(0)
            table[-1, ..., 0] += 1
            root = np.sqrt(walks * np.maximum(table[..., 0], 0) + 3 / 8)
            jacobian = (walks * table[..., 1:] / root[..., None]).reshape(-1, m)
            cache.update(at=theta.tobytes(), residual=2 * (root - target).ravel(), jacobian=jacobian)
        return cache

    start = np.full(m, max(np.log(known / degree[observed]).mean(), 0.01))
    fit = scipy.optimize.least_squares(
        lambda x: evaluate(x)["residual"], start, lambda x: evaluate(x)["jacobian"], bounds=(0, np.inf)
    )
    return degree[hidden] * np.exp(fit.x)


def quantecon_histogram(chain, source, target, steps, walks, rng):
    paths = chain.simulate_indices(steps + 1, init=source, num_reps=walks, random_state=rng)
    hit = paths[:, 1:] == target
    return np.bincount(np.where(hit.any(1), hit.argmax(1), steps), minlength=steps + 1)[:steps]


def early_exit_histogram(cumulative, source, target, steps, walks, rng):
    """For numba to compile: each walk stops on arrival."""
    counts = np.zeros(steps, np.int64)
    for _ in range(walks):
        x = source
        for t in range(steps):
            chance, y = rng.random(), 0
            while y < len(cumulative) - 1 and cumulative[x, y] <= chance:
                y += 1
            x = y
            if x == target:
                counts[t] += 1
                break
    return counts
