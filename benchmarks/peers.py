"""Controllers that a user could run instead of ours, set up for the paper's plant so that they can be compared.

deepctools and do-mpc come with the `bench` extra.
"""

import contextlib
import importlib.util
import io
from typing import Any

import numpy as np
import osqp
from scipy import sparse

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.planner import Proposal, Query
from controller.data.dataset import Dataset
from controller.dpc import Settings, SolveError
from controller.dpc.hankel import hankel
from controller.lab.rollout import rollout, simulated_rig
from controller.study.tasks import TOUR, TOUR_SECONDS, at_rest, standard_data

NOT_INSTALLED = "not installed: pip install 'weight-dpc[bench]'"
# This is the top of the pump's range, in volts.
_VOLTS = 22.0
_QUIET_IPOPT = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


class _Peer:
    """A base that gives a peer the attributes which the loop expects of a planner."""

    outputs = ("level",)
    notices = ()

    def __init__(self, past: int, horizon: int) -> None:
        self.past, self.horizon = past, horizon
        self.settings: dict[str, Any] = {}


class PrintedForm(_Peer):
    """Weight-DPC as the paper prints it, with the variables g, σ, u and y. OSQP is set up once, and warm-started."""

    def __init__(self, data: Dataset, **tolerances: Any) -> None:
        self._published = s = Settings()
        super().__init__(s.past, s.horizon)
        blocks = hankel(data.u, data.y, s.past, s.horizon)
        self._points, self._columns = np.vstack([blocks.up, blocks.yp]), len(blocks.rows)
        past, future = sparse.eye(s.past), sparse.eye(s.horizon)
        a = sparse.bmat(
            [
                [blocks.up, None, None, None],
                [blocks.yp, -past, None, None],
                [blocks.uf, None, -future, None],
                [blocks.yf, None, None, -future],
                [None, None, future, None],
            ],
            format="csc",
        )
        self._diagonal = np.repeat([1.0, s.lambda_sigma, s.r, s.q], [self._columns, s.past, s.horizon, s.horizon])
        self._q, self._low, self._high = np.zeros(a.shape[1]), np.zeros(a.shape[0]), np.zeros(a.shape[0])
        self._high[-s.horizon :] = _VOLTS
        self._solver = osqp.OSQP()
        p = sparse.diags(self._diagonal, format="csc")
        self._solver.setup(p, self._q, a, self._low, self._high, verbose=False, **tolerances)

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        s, window = self._published, np.concatenate([query.u[:, 0], query.y[:-1, 0]])
        w = np.linalg.norm(self._points - window[:, None], axis=0)
        self._diagonal[: self._columns] = s.lambda_w * w / np.linalg.norm(w) + s.lambda_g
        self._q[-s.horizon :] = -s.q * query.reference[:-1, 0]
        self._low[: len(window)] = self._high[: len(window)] = window
        self._solver.update(Px=self._diagonal, q=self._q, l=self._low, u=self._high)
        found = self._solver.solve(raise_error=False)
        if found.info.status_val != osqp.SolverStatus.OSQP_SOLVED:
            raise SolveError(found.info.status)
        u, y = found.x[-2 * s.horizon :].reshape(2, -1, 1)
        return Proposal(u, y[1:])


class Deepctools(_Peer):
    """DeePC with the paper's settings for it, and `svd=True`, the package's fastest form."""

    def __init__(self, data: Dataset) -> None:
        import deepctools

        super().__init__(5, 19)
        samples, future = len(data.u), np.eye(self.horizon)
        with contextlib.redirect_stdout(io.StringIO()):
            self._dpc = deepctools.deepctools(
                u_dim=1, y_dim=1, T=samples, Tini=self.past, Np=self.horizon, ud=data.u, yd=data.y,
                Q=future, R=1e-5 * future, lambda_g=60 * np.eye(samples), lambda_y=1e4 * np.eye(self.past),
                sp_change=True, ineqconidx={"u": [0]}, ineqconbd={"lbu": [0.0], "ubu": [_VOLTS]}, svd=True,
            )  # fmt: skip
            constant = dict.fromkeys(("ipopt.hessian_constant", "ipopt.jac_c_constant", "ipopt.jac_d_constant"), "yes")
            self._dpc.init_RDeePCsolver(uloss="u", opts=_QUIET_IPOPT | constant)

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        reference = query.reference[:-1]
        u, g, _ = self._dpc.solver_step(query.u, query.y[:-1], np.zeros_like(reference), reference)
        return Proposal(u[:, None], (self._dpc.Yf @ g)[1:, None])


def do_mpc_tour(config: Config, horizon: int = 15) -> float:
    """Return the tour's cost for nonlinear MPC that is given the true model and the true state."""
    import casadi
    import do_mpc

    config = at_rest(config, TOUR)
    sim = config.sim
    model = do_mpc.model.Model("continuous")
    upper, lower = (model.set_variable("_x", name) for name in ("upper", "lower"))
    pump, wanted = model.set_variable("_u", "pump"), model.set_variable("_tvp", "wanted")
    falling = sim.upper_outflow * casadi.sqrt(upper)
    model.set_rhs("upper", sim.pump_gain * pump - falling)
    model.set_rhs("lower", falling - sim.lower_outflow * casadi.sqrt(lower))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=horizon, t_step=1.0, nlpsol_opts=_QUIET_IPOPT)
    mpc.set_objective(mterm=(lower - wanted) ** 2, lterm=(lower - wanted) ** 2 + 1e-5 * pump**2)
    mpc.set_rterm(pump=0.0)
    mpc.bounds["lower", "_u", "pump"], mpc.bounds["upper", "_u", "pump"] = 0.0, _VOLTS
    mpc.bounds["lower", "_x", "upper"] = mpc.bounds["lower", "_x", "lower"] = 1e-4  # √x has no slope at 0
    reference = np.interp(np.arange(TOUR_SECONDS + horizon + 1), *zip(*TOUR, strict=True))
    preview = mpc.get_tvp_template()

    def ahead(now: Array) -> Any:
        preview.master = casadi.DM(reference[round(float(np.ravel(now)[0])) :][: horizon + 1])
        return preview

    mpc.set_tvp_fun(ahead)
    mpc.setup()
    rig = simulated_rig(config)
    tanks = rig.plant.levels
    mpc.x0, mpc.u0 = np.array([tanks["upper"], tanks["lower"]]), np.array([config.sim.start_input])
    mpc.set_initial_guess()

    class Informed(_Peer):
        def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
            return Proposal(mpc.make_step(np.array([tanks["upper"], tanks["lower"]])), np.zeros((0, 1)))

    data = standard_data(config)
    return rollout(config, data, TOUR_SECONDS, steady=True, planner=Informed(1, 1), rig=rig).cost
