"""One Tucker fit at given ranks, to any part of the known entries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..._communicator import ALONE
from .._pipeline import Fitter
from ..data import Model, Observed, Ranks
from ..engine import Factors, Report, Start, State
from ..objectives import Carried, Completion, Prior
from ..results import TuckerFit, all_orthogonal
from ..starts import staged_start, start_from_means, swept


@dataclass(frozen=True)
class CompletionFitter(Fitter[Completion, tuple[Model, Report]]):
    """
    Attributes:
        free: The factors that are not fixed.
        enough: A relative error that ends the sweeps.
    """

    data: Observed
    free: Sequence[int]
    hooi: bool
    prior: Prior | None = None
    enough: float = 0.0

    @property
    def regularised(self) -> bool:
        """A method by name, a fixed shift and ``gtol`` each ask for plain least squares."""
        options = self.request.options
        return not self.hooi and options.shift == "auto" and options.gtol is None

    def on(self, data: Observed, prior: Prior | None = None) -> "CompletionFitter":
        return replace(self, data=data, prior=prior)

    def usual_objective(self, ranks: Ranks) -> Completion:
        """That of the default method, which starts and tests use whatever the user asks for."""
        axes = list(ranks)
        # A square factor changes no fit, so the core alone is solved for along its mode.
        order = [i for i in self.free if ranks[axes[i]] < self.data.shape[axes[i]]]
        return Completion(self.data, axes, order or self.free[:1], prior=self.prior)

    def objective(self, ranks: Ranks) -> Completion:
        options = self.request.options
        return replace(
            self.usual_objective(ranks),
            step="hooi" if self.hooi else "rows" if options.shift == "auto" else "polar",
            regularised=options.gtol is None,
            enough=self.enough,
            prior=self.prior if self.regularised else None,
        )

    def start(
        self, objective: Completion, ranks: Ranks, given: Any, generator: torch.Generator
    ) -> Start:
        model = given or staged_start(objective, ranks, generator)
        if not isinstance(model, Model):
            return Start(model)
        return Start(list(model.factors.values()), Carried(model, stale=given is not None))

    def start_under_prior(self, ranks: Ranks, given: Model | Factors | None = None) -> Model:
        objective = self.usual_objective(ranks)
        if given is None:
            assert self.prior is not None
            generator = self.request.options.generator(stream=2)
            model = start_from_means(objective, ranks, generator)
            # Where the means explain nothing, their columns are a plateau that sweeps leave slowly.
            if (error := self.error(model)) < self.error(self.prior.means.model) / 2:
                return model
            other = swept(objective, staged_start(objective, ranks, generator))
            return other if self.error(other) < 0.8 * error else model
        if isinstance(given, Model):
            return given
        return swept(objective, objective.model(given, None), tol=0.02)

    def present(self, objective: Completion, state: State, report: Report) -> tuple[Model, Report]:
        core = objective.communicator.broadcast(objective.model(state.factors, state.cache).core)
        core, factors = all_orthogonal(core, state.factors, self.request.axes, self.free, ALONE)
        return Model(dict(zip(objective.axes, factors, strict=True)), core), report

    def error(self, model: Model) -> float:
        squared = self.data.communicator.broadcast(self.data.squared_error(*model))
        return float(self.data.relative(squared))

    def result(self, model: Model, report: Report, held_out: float | None) -> TuckerFit:
        request, data = self.request, self.data
        # As in a dense fit, each process gets its own cores.
        core = request.source.own_core(data.unscaled(model.core), request.leading_axes)
        factors = list(model.factors.values())
        return TuckerFit(
            core=core.view(*request.batch, *core.shape[1:]),
            modes=request.modes,
            held_out_error=held_out,
            **request.fields(data, factors, data.squared_error(*model), report),
        )
