"""The paper's problem in the variables that it prints, solved by Clarabel. It shares no code with the product."""

from types import SimpleNamespace

import clarabel
import numpy as np
from scipy import sparse


def blocks(u, y, settings):
    """Up, Uf, Yp and Yf."""
    depth, found = settings.past + settings.horizon, []
    for signal in (u, y):
        matrix = np.array([np.ravel(signal[v : v + depth]) for v in range(len(signal) - depth + 1)]).T
        found += np.split(matrix, [len(matrix) // depth * settings.past])
    return found


def penalties(u, y, settings, u_past, y_past):
    """The columns in use, and their diagonal of Λ."""
    up, _, yp, _ = blocks(u, y, settings)
    w = np.linalg.norm(np.vstack([up, yp]).T - np.r_[np.ravel(u_past), np.ravel(y_past)], axis=1)
    kept = np.argsort(w, kind="stable")[: settings.keep]
    if settings.weighting:
        return kept, settings.weighting(w[kept])
    return kept, settings.lambda_w * w[kept] / np.linalg.norm(w[kept]) + settings.lambda_g


def over_horizon(weight, channels, horizon):
    return np.kron(np.eye(horizon), weight if np.ndim(weight) == 2 else np.eye(channels) * weight)


def polyhedron(settings, signal, channels):
    rows, bounds = [np.empty((0, channels))], [[]]
    for sign, limit in ((-1, getattr(settings, f"{signal}_min")), (1, getattr(settings, f"{signal}_max"))):
        if limit is not None:
            limit = np.broadcast_to(limit, channels)
            rows.append(sign * np.eye(channels)[np.isfinite(limit)])
            bounds.append(sign * limit[np.isfinite(limit)])
    if getattr(settings, f"a_{signal}") is not None:
        rows.append(getattr(settings, f"a_{signal}"))
        bounds.append(getattr(settings, f"b_{signal}"))
    return np.kron(np.eye(settings.horizon), np.vstack(rows)), np.tile(np.concatenate(bounds), settings.horizon)


def optimum(p, q, a, b, equalities=0):
    """min ½xᵀPx + qᵀx with Ax ≤ b, of which the first rows are equalities."""
    options = clarabel.DefaultSettings()
    options.verbose = False
    options.tol_gap_abs = options.tol_gap_rel = 1e-13
    options.tol_feas = 1e-11
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(b) - equalities)]
    found = clarabel.DefaultSolver(sparse.triu(p, format="csc"), q, sparse.csc_matrix(a), b, cones, options).solve()
    assert str(found.status) in ("Solved", "AlmostSolved"), found.status
    return np.array(found.x)


def solve(u, y, settings, u_past, y_past, reference, softness=None):
    """The variables are g, σ, u and y. Then come e, by which y may pass soft limits, and under ℓ1 a bound t on |g|."""
    kept, diagonal = penalties(u, y, settings, u_past, y_past)
    up, uf, yp, yf = blocks(u, y, settings)
    inputs, outputs = len(uf) // settings.horizon, len(yf) // settings.horizon
    q, r = over_horizon(settings.q, outputs, settings.horizon), over_horizon(settings.r, inputs, settings.horizon)
    (a_u, b_u), (a_y, b_y) = polyhedron(settings, "u", inputs), polyhedron(settings, "y", outputs)
    count, l1, l2 = len(kept), settings.regulariser == "l1", settings.regulariser == "l2"
    sizes = {"g": count, "sigma": len(yp), "u": len(uf), "y": len(yf), "e": len(yf), "t": count if l1 else 0}

    def rows(**parts):
        height = next(iter(parts.values())).shape[0]
        return sparse.hstack([sparse.coo_matrix(parts.get(name, (height, size))) for name, size in sizes.items()])

    eye = {name: sparse.eye(size) for name, size in sizes.items()}
    equal = [
        (rows(g=up[:, kept]), np.ravel(u_past)),
        (rows(g=uf[:, kept], u=-eye["u"]), np.zeros(len(uf))),
        (rows(g=yp[:, kept], sigma=-eye["sigma"]), np.ravel(y_past)),
        (rows(g=yf[:, kept], y=-eye["y"]), np.zeros(len(yf))),
    ]
    if settings.regulariser == "spc":
        root = diagonal**-0.5
        least = root[:, None] * np.linalg.pinv(np.vstack([up, yp, uf])[:, kept] * root, rcond=1e-12)
        from_past = least[:, : -len(uf)] @ np.r_[np.ravel(u_past), np.ravel(y_past)]
        equal = [(rows(g=eye["g"], u=-least[:, -len(uf) :]), from_past), equal[-1]]
    if softness is None:
        equal.append((rows(e=eye["e"]), np.zeros(len(yf))))
    at_most = [(rows(u=a_u), b_u), (rows(y=a_y, e=-a_y), b_y)]
    if l1:
        at_most += [(rows(g=sign * eye["g"], t=-eye["t"]), np.zeros(count)) for sign in (1, -1)]
    prices = [sparse.diags(diagonal * l2), settings.lambda_sigma * eye["sigma"], r, q, eye["e"] / (softness or 1)]
    p = sparse.block_diag([*prices, 0 * eye["t"]])
    linear = (
        np.zeros(count + len(yp) + len(uf)),
        -q @ np.ravel(reference),
        np.zeros(len(yf)),
        diagonal[: sizes["t"]] / 2,
    )
    a, b = zip(*equal, *at_most, strict=True)
    x = optimum(p, np.concatenate(linear), sparse.vstack(a), np.concatenate(b), sum(len(b) for _, b in equal))
    g = np.zeros(up.shape[1])
    g[kept], _, u_plan, y_plan, *_ = np.split(x, np.cumsum(list(sizes.values())))
    return SimpleNamespace(g=g, u=u_plan, y=y_plan)
