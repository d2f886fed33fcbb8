"""The paper's algorithms on any objective."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..linalg import plain_arithmetic
from .diagnosis import Diagnoser, checked_point
from .engine import Options, Problem, Shared, Start, solve, warn_if_unconverged
from .objectives import Autograd
from .results import Solution
from .starts import orthonormal, with_random_starts


@torch.inference_mode(False)
@plain_arithmetic()
def maximize(objective: Callable[..., Tensor], start: Any, **shared: Unpack[Shared]) -> Solution:
    """Maximise a differentiable function of matrices with orthonormal columns.

    This is optimisation on a product of Stiefel manifolds, with no step size to choose. Each sweep
    replaces every matrix U in turn by ``polar_factor(∇h(U) + γU)``, where h is the objective as a
    function of U alone and γ is the shift. The method is Li and Zhang's APDOI, which
    docs/solvers.md describes. The tensor solvers take the keywords below too.

    Args:
        objective: Called as ``objective(*factors)``; returns a real scalar tensor.
        start: A matrix of shape ``(n, r)`` with n ≥ r, or a list of them, real or complex. Each
            is replaced by the nearest orthonormal one. Shape ``(starts, n, r)`` gives many starts.

    Keyword Args:
        shift: ``"auto"``, the default, adapts γ so that the objective never falls, extrapolates,
            and escapes saddle points. A number fixes γ, and runs the plain iteration.
        init: For the tensor solvers only: starting factors, an earlier fit, a pair of a core and
            factors, ``"svd"`` (the default) or ``"random"``.
        starts: How many starts run as one batch, the extra ones random. The best is returned.
        seed: The seed of the random numbers; 0 by default. None draws a fresh one.
        tol: Stop when a sweep gains at most this share of the objective (for Tucker fits, of the
            squared error). 0 turns this off, which is the default except for Tucker fits.
        gtol: Stop when the Riemannian gradient is at most this share of the Euclidean one (or,
            where that vanishes, of the curvature) at the current point. The default is 1e-11 in
            double precision and 1e-5 in single. 0 turns this off.
        max_iter: The most sweeps, 2000 by default. Running out warns.
        callback: Called with a :class:`Sweep` after each sweep. Returning True stops the run.
        progress: Show a progress bar on standard error.

    Returns:
        A :class:`Solution`, with the matrices as ``factors`` and the run's history as ``report``.

    Example:
        >>> import torch, torch_polar as tp
        >>> a = torch.diag(torch.tensor([3.0, -5.0, 2.0, 1.0]))
        >>> found = tp.maximize(lambda u: torch.trace(u.mH @ a @ u), torch.randn(4, 2))
        >>> round(found.report.objective[-1], 3)
        5.0
    """
    options = Options.of(shared)
    if options.init is not None:
        raise TypeError("maximize begins at its argument start; pass init's matrices there")
    factors = orthonormal(checked_point(objective, start, "start", batched=True), "start")
    count = max(map(len, factors))
    if any(len(x) not in (1, count) for x in factors) or 1 < count > (options.starts or count):
        sizes = [len(x) for x in factors]
        raise ValueError(f"start holds batches of {sizes}; give equal ones, of at most starts")
    extra = max(0, (options.starts or 1) - count)
    random = with_random_starts([x[:1] for x in factors], 1 + extra, options.generator())
    begin = [
        torch.cat([x.expand(count, -1, -1), y[1:]]) for x, y in zip(factors, random, strict=True)
    ]
    function = Autograd.of(objective, begin)
    state, report = solve(Problem(function, options), Start(begin))
    warn_if_unconverged(report, options)
    solution = Solution(factors=[x[0].clone() for x in state.factors], report=report)
    solution._diagnose = Diagnoser(function, state.factors, state.now)
    return solution
