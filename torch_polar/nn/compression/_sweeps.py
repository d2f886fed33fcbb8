"""The two sweeps through a model: one to estimate each option's error, and one to fit."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ._batch_norms import Correction
from ._catalogue import Catalogue
from .calibration import Call, Sensitivity, Stream, Track, as_function
from .forms import (
    Cuts,
    Factored,
    Fit,
    Form,
    Options,
    Record,
    Table,
    at_full_width,
    fit_narrowed,
)

# A model that shrinks by more than this has less and less to spare for data that it has not seen.
_MODEST_FACTOR = 2


@dataclass(frozen=True)
class Sweeps:
    """Each sweep takes the layers in the order that they run, and holds one layer's records.

    Attributes:
        factor: By about how much the layers are to shrink.
    """

    catalogue: Catalogue
    track: Track
    sensitivities: dict[str, Sensitivity] = field(default_factory=dict)
    factor: float = 1.0

    def survey(self, forms: Sequence[Form]) -> dict[Form, Options]:
        readers = defaultdict(list)
        for form in forms:
            for name in form.reads:
                readers[name].append(form)
        stream = self._stream(held_out=False)
        observed: dict[Form, dict[str, Any]] = defaultdict(dict)
        options = {}
        for name in self.track(self._in_order(readers), "Choosing sizes"):
            calls = stream.calls(name, outputs=False, residuals=False)
            record = self._record(name, calls)
            for form in readers[name]:
                observed[form][name] = form.observe(record)
                if len(observed[form]) == len(form.reads):
                    options[form] = form.options(observed.pop(form))
        return options

    def fit(
        self, plans: Mapping[Factored, Any], cuts: Cuts, norms: Mapping[str, str]
    ) -> tuple[dict[str, Fit], dict[str, Correction]]:
        """Each layer is fitted on what the compressed ones before it give, to undo their errors.

        ``norms`` names the batch norm after some layers. Their corrections are returned too.
        """
        layers, model = self.catalogue.layers, self.catalogue.model
        form_of = {name: form for form in plans for name in form.layers}
        dense, compressed = self._stream(held_out=True), self._stream(held_out=False)
        fits: dict[str, Fit] = {}
        corrections = {}
        names = [name for name in layers if name in form_of or name in cuts or name in norms]
        for name in self.track(self._in_order(names), "Fitting layers"):
            form = form_of.get(name)
            if name in fits or not (fits or form or name in cuts):
                continue
            loses_inputs = not cuts.kept(name, "weight", 1, layers[name].weight).all()
            if form:
                members = [] if isinstance(form, Table) else list(form.layers)
            else:
                members = [name] if loses_inputs or name in norms else []
            records = dict(self._fitting_records(members, dense, compressed))
            if form:
                new = form.fit(plans[form], records)
                fits |= new
                compressed.layers |= {member: as_function(x.layer) for member, x in new.items()}
            elif name in cuts:
                record = records[name] if loses_inputs else Record(layers[name])
                fits[name] = fit_narrowed(name, model.get_submodule(name), record, cuts)
                if getattr(layers[name], "groups", 1) == 1:  # a depthwise layer's units stay apart
                    compressed.layers[name] = at_full_width(
                        name, layers[name], fits[name].layer, cuts
                    )
            if name in norms and members == [name]:
                found, norm = compressed.outputs(name), model.get_submodule(norms[name])
                corrections[norms[name]] = Correction.of(records[name], found, norm)
                compressed.amend(name, corrections[norms[name]].apply)
            del records
            self.sensitivities.pop(name, None)
        return fits, corrections

    def fit_within(self, forms: Sequence[Factored], max_error: float) -> dict[str, Fit]:
        """Each weight as small as it can be, fitted and measured on its original inputs."""
        stream, form_of = self._stream(held_out=True), {form.reads[0]: form for form in forms}
        fits: dict[str, Fit] = {}
        for name in self.track(self._in_order(form_of), "Fitting layers"):
            form = form_of[name]
            records = {member: Record(dense) for member, dense in form.layers.items()}
            if not isinstance(form, Table):
                calls = stream.calls(name, outputs=True, residuals=False)
                records[name] = self._record(name, calls[: self._fitted], calls)
            fits |= _smallest_within(form, records, max_error)
        return fits

    @property
    def _fitted(self) -> int:
        return len(self.catalogue.calibration.tapes) if self.catalogue.calibration else 0

    def _stream(self, held_out: bool) -> Stream:
        calibration, layers = self.catalogue.calibration, dict(self.catalogue.layers)
        if calibration is None:
            return Stream([], layers)
        return Stream([*calibration.tapes, *(calibration.held_out if held_out else [])], layers)

    def _in_order(self, names: Iterable[str]) -> list[str]:
        calibration = self.catalogue.calibration
        places = {name: n for n, name in enumerate(calibration.order if calibration else [])}
        return sorted(names, key=lambda name: places.get(name, len(places)))

    def _record(
        self, name: str, calls: list[list[Call]], originals: Sequence[list[Call]] = ()
    ) -> Record:
        flat = [call for batch in calls for call in batch if call.input.numel()]
        return Record(
            self.catalogue.layers[name],
            [call.input for call in flat],
            [call.output for call in flat if call.output is not None],
            [call[:2] for batch in originals for call in batch if call.input.numel()],
            self.sensitivities.get(name),
            min(_MODEST_FACTOR / self.factor, 1) ** 2,
        )

    def _fitting_records(
        self, names: Sequence[str], dense: Stream, compressed: Stream
    ) -> Iterator[tuple[str, Record]]:
        """For layers with one input: what they now receive, and the outputs that undo its error."""
        alone = len(names) == 1
        received = compressed.calls(names[0], outputs=False, residuals=alone) if names else []
        for name in names:
            originals = dense.calls(name, outputs=True, residuals=alone)
            if not alone:  # the model may write over them before the next of these layers
                originals = [[call.map(Tensor.clone) for call in batch] for batch in originals]
            calls = [
                [Call(now.input, _target(was, now), None) for was, now in zip(*pair, strict=True)]
                for pair in zip(originals, received, strict=False)
            ]
            yield name, self._record(name, calls, originals)


def _target(was: Call, now: Call) -> Any:
    """The output that brings its sum with the residual back to what it was."""
    if was.output is None or was.residual is None or now.residual is None:
        return was.output
    return was.output + (was.residual - now.residual)


def _smallest_within(
    form: Factored, records: Mapping[str, Record], max_error: float
) -> dict[str, Fit]:
    """Try the option that the estimates pick, correct them by the measured error, and repeat."""
    options = form.options({name: form.observe(record) for name, record in records.items()})
    offered = (options.savings.fast | (not form.aligned)).nonzero()[:, 0]
    estimates = options.errors[offered].sqrt()
    best: dict[str, Fit] = {}
    failed, passed, allowed, trials = -1, len(estimates), max_error, 0
    if len(estimates):  # they allow for other data, so the measured error may be well below them
        allowed = max(allowed, min(float(estimates.min()), 3 * max_error))
    while not best or trials < 4:
        fitting = (estimates[failed + 1 : passed] <= allowed).nonzero()
        if not len(fitting):
            break
        pick, trials = failed + 1 + int(fitting[0]), trials + 1
        fits = form.fit(options.plan(int(offered[pick])), records)
        error = max(fit.error for fit in fits.values())
        if error <= max_error:
            best, passed = fits, pick
        else:
            failed = pick
        # The growing margin ends the search where rounding, not rank, sets the error.
        allowed = float(estimates[pick]) * max_error / max(error, 1e-30) * 0.99 ** (trials**2)
    return best
