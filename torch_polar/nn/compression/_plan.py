"""Deciding what becomes of each layer, under a budget or at the ranks that the user gave."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._transformers import is_pretrained
from ..layers import TuckerLayout
from ._allocate import Budget, Choice, allocate, check_reach, most_saved
from ._batch_norms import Correction
from ._catalogue import Catalogue
from ._select import NO_GAIN
from ._sweeps import Sweeps
from .forms import Cut, Factored, Field, Form, Narrowing, Options, Table, runs_as_planned

_CLEARLY_BETTER = 0.9  # of the estimated error
_ADVICE = {
    "tucker": "include more layers",
    "narrow": 'pass forms="auto", as too few layers share a mode that can be narrowed',
    "auto": 'pass forms="tucker", which also takes forms that are slower than dense',
}


@dataclass
class Plan:
    """What to fit.

    Attributes:
        config: The new values of a transformers config's fields.
        corrections: For batch norms by name, once the layers before them are fitted.
        reasons: Why each of the other layers stays as it is.
    """

    factored: dict[Factored, Any] = field(default_factory=dict)
    cuts: list[Cut] = field(default_factory=list)
    config: dict[str, int] = field(default_factory=dict)
    corrections: dict[str, Correction] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Contest:
    """The choices that compete for a budget. Building it checks that they can meet it.

    Attributes:
        others: Those that ``forms="auto"`` would add, which are surveyed only to say so.
        fields: The config fields that the choices stand for, if they are all that is narrowed.
    """

    forms: str
    budget: Budget
    choices: Sequence[Choice]
    others: Sequence[Choice] = ()
    fields: Sequence[Field] = ()
    notes: Sequence[str] = ()

    @classmethod
    def of(
        cls, catalogue: Catalogue, forms: str, budget: Budget, reshape: bool = True
    ) -> "Contest":
        own = catalogue.own_forms(fast=forms == "auto", reshape=reshape, by_work=budget.by_work)
        modes = catalogue.narrowings()
        singles, joint = _each(own), _each([*modes, *catalogue.shared_inputs()])
        if forms == "narrow":
            contest = cls._narrowing(catalogue, modes, budget)
        elif forms == "auto":
            contest = cls(forms, budget, singles + joint)
        else:
            contest = cls(forms, budget, singles, joint)
        check_reach(most_saved(contest.choices, budget), budget, _ADVICE[forms])
        return contest

    @classmethod
    def _narrowing(cls, catalogue: Catalogue, modes: list[Narrowing], budget: Budget) -> "Contest":
        """One width for each field of a transformers config if that will do, so it stays stock."""
        if not is_pretrained(catalogue.model):
            return cls("narrow", budget, _each(modes))
        fields = catalogue.config_fields(modes)
        choices = [field.modes for field in fields]
        if most_saved(choices, budget) >= budget.needed:
            return cls("narrow", budget, choices, fields=fields)
        note = (
            "The model's config cannot express these widths, so a folder from save_pretrained "
            "opens with tp.load_pretrained only."
        )
        return cls("narrow", budget, _each(modes), notes=[note])

    def decide(self, sweeps: Sweeps) -> Plan:
        options = sweeps.survey([form for x in (*self.choices, *self.others) for form in x])
        plan = Plan(notes=[*self.notes])
        allocation = allocate(self.choices, options, self.budget)
        for form, index in allocation.picks.items():
            if isinstance(form, Factored):
                plan.factored[form] = options[form].plan(index)
            else:
                plan.cuts.append(options[form].plan(index))
        calibration = sweeps.catalogue.calibration
        if plan.cuts and calibration and not runs_as_planned(plan.cuts, calibration):
            raise ValueError(
                "the model's code does not run at the widths that were chosen for it; "
                'pass forms="tucker", which keeps the shape of every layer'
            )
        widths = {cut.mode: cut.mode.width - len(cut.dropped) for cut in plan.cuts}
        for path, step, (mode, *_) in self.fields:
            if mode in widths:
                plan.config[path] = widths[mode] // step
        plan.reasons = self._reasons(sweeps.catalogue, options)
        if (share := self._error_with_auto(options, allocation.cost)) < _CLEARLY_BETTER:
            plan.notes.append(
                f'forms="auto" would do better: its estimated error is {share:.0%} of this one, '
                "and it takes no slow form."
            )
        return plan

    def _error_with_auto(self, options: Mapping[Form, Options], cost: float) -> float:
        """As a share of the error that ``cost`` stands for."""
        choices, budget = [*self.choices, *self.others], replace(self.budget, fast=True)
        if not self.others or cost < 1e-6 or most_saved(choices, budget) < budget.needed:
            return 1
        return math.sqrt(allocate(choices, options, budget).cost / cost)

    def _reasons(self, catalogue: Catalogue, options: Mapping[Form, Options]) -> dict[str, str]:
        lacking = {
            "tucker": "would not speed up" if self.budget.by_work else NO_GAIN,
            "narrow": "shares no mode that can be narrowed",
            "auto": "no smaller form is faster",
        }
        reasons = dict.fromkeys(catalogue.layers, lacking[self.forms])
        for form in (form for choice in self.choices for form in choice):
            fast = options[form].savings.fast
            if fast.any() if self.budget.fast else len(fast):
                reasons |= dict.fromkeys(form.layers, "costs less to keep")
        return reasons


def at_given_ranks(sweeps: Sweeps, layouts: Mapping[str, TuckerLayout]) -> Plan:
    plan = Plan()
    forms = sweeps.catalogue.own_forms(fast=False, reshape=False, by_work=False)
    forms = [form for form in forms if form.reads[0] in layouts]
    options = sweeps.survey([form for form in forms if isinstance(form, Table)])
    for form in forms:
        layout = layouts[form.reads[0]]
        # A table is fitted from the moments that its survey found.
        plan.factored[form] = (
            options[form].plan(0)._replace(layout=layout) if form in options else layout
        )
    return plan


def _each(forms: Sequence[Form]) -> list[Choice]:
    return [[form] for form in forms]
