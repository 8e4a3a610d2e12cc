"""A route for each tensor of a model, and the update of each that goes through the codec."""

import math
from collections import defaultdict

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import (
    float_limit,
    in_wire_order,
    is_float,
    is_number,
    like_of,
    placeholder,
)
from m22_flwr.bitstream.stream import Writer
from m22_flwr.codecs.tensors.extremes import SentExtremes, extremes, has_extremes
from m22_flwr.codecs.tensors.inputs import MAX_MAGNITUDE
from m22_flwr.codecs.tensors.measures import Extent, is_identical
from m22_flwr.codecs.tensors.roles import (
    flat_models,
    is_divisor,
    magnitude_pattern,
    moment_bound,
    running_moments,
)
from m22_flwr.codecs.tensors.rules import shown
from m22_flwr.codecs.tensors.search import Nearest, Ties
from m22_flwr.codecs.tensors.structure.constraints import bounds_of, covariance_group, symmetry_of
from m22_flwr.codecs.tensors.structure.palette import Palette
from m22_flwr.codecs.tensors.structure.patch import Patch
from m22_flwr.codecs.tensors.structure.zeros import FEW_ZEROS, Zeros
from m22_flwr.errors import UpdateError
from m22_flwr.reply.difference import (
    Form,
    TensorForm,
    as_loaded,
    choose_form,
    log_form,
    update_of,
)
from m22_flwr.reply.matcher import Match, Matcher
from m22_flwr.reply.policy import Policy
from m22_flwr.reply.routes import Kind, Route
from m22_flwr.store.lazy import Stream, Tensor, blockwise, retyped

# The loss of more zeros than this share is reported.
_MANY_ZEROS = 0.05


class Routing:
    """How `model` travels. Masks and palettes may take `allowance` bytes.

    Attributes:
        routes: For each tensor, in the model's order.
        updates: For each tensor that goes through the codec, what is to arrive.
        matches: For each update, its source and its tensor's own size.
        unmatched: Tensors that derive from nothing in the reference, and so travel exactly.
        lost: Tensors whose zeros did not fit the allowance.
    """

    def __init__(
        self,
        model: Tensors,
        reference: Tensors,
        policy: Policy,
        *,
        lossless: bool,
        allowance: float,
    ) -> None:
        self.model, self.reference, self.policy = model, reference, policy
        self.absolute = lossless and policy.shared
        self.updates: dict[str, Tensor] = {}
        self.matches: dict[str, Match] = {}
        self.unmatched: list[str] = []
        self.lost: list[str] = []
        self._allowance, self._is_lossless = allowance, lossless
        #: Tensors whose zeros all arrive by their mask, whatever their update is there.
        self._masked: set[str] = set()
        self._matcher = Matcher(reference)
        self._ties, self._sent_extremes = Ties(), SentExtremes(reference)
        self._flat = flat_models(model)
        self._variances = running_moments(model)[1]
        with np.errstate(all="ignore"):
            self._covariance_group = covariance_group(model)
            routes = {name: self._route(name, t) for name, t in in_wire_order(model).items()}
            self.routes = {name: routes[name] for name in model}
            self._pair_moments()

    def source_of(self, name: str) -> Array:
        """What a tensor is coded against."""
        return np.asarray(source_of(self.routes[name], self.reference))

    def own_updates(self) -> dict[str, Tensor]:
        """The updates that are simply added to the reference's tensor of the same name."""
        return {name: u for name, u in self.updates.items() if self.routes[name].is_linear(name)}

    def leave_out(self, name: str) -> None:
        """Route a tensor as unchanged, since its update travels in another way."""
        self.routes[name] = Route(self.routes[name].like, Kind.UNCHANGED, name)
        del self.updates[name]

    def _route(self, name: str, tensor: Array) -> Route:
        like, policy = placeholder(tensor.shape, tensor.dtype), self.policy
        namesake = self._namesake(name, tensor)
        if namesake is not None and self._is_kept(tensor, namesake):
            return Route(like, Kind.UNCHANGED, name)
        if tied := self._ties.twin(name, tensor):
            return Route(like, Kind.TIED, twin=tied[0], transposed=tied[1])
        is_known = self._matcher.knows(name, tensor)
        if not is_known:
            self.unmatched.append(name)
        if not (is_float(tensor.dtype) and tensor.size):
            is_firm = namesake is not None and (policy.shared or not is_float(namesake.dtype))
            return Route(like, Kind.EXACT, name if is_firm and is_number(tensor.dtype) else None)

        extent = Extent.of(tensor)
        largest = max(-extent.low, extent.high)
        is_extreme = not largest < min(MAX_MAGNITUDE, float_limit(tensor.dtype))
        if is_extreme and policy.is_reply:
            self._refuse_divergence(name, tensor, largest)
        if not is_known or name in policy.exact or policy.rates.is_exact(name):
            return Route(like, Kind.EXACT)
        if self.absolute and is_extreme:
            return Route(like, Kind.EXACT)
        if self.absolute:
            self.updates[name] = tensor
            form = TensorForm(tensor.dtype, Form.DIFFERENCE)
            return Route(like, Kind.CODED, None if namesake is None else name, form=form)

        match = self._matcher.match(name, tensor, others=not policy.least_error)
        route = Route(like, Kind.CODED, match.source)
        source = None if match.source is None else self.reference[match.source]
        if source is not None and match.source != name and self._is_kept(tensor, source):
            return Route(like, Kind.UNCHANGED, match.source)
        palette = self._palette(tensor, match.source)
        if palette and self._affords_values(palette, tensor, source):
            return Route(like, Kind.PALETTE, match.source, palette=palette)
        if name in self._covariance_group:
            return Route(like, Kind.EXACT)
        if is_extreme:
            if source is None or not _has_same_extremes(tensor, source):
                return Route(like, Kind.EXACT)
            route.structure.keeps_extremes = True
            tensor = np.where(extremes(source), 0, tensor).astype(tensor.dtype)
            route.form = TensorForm(tensor.dtype, Form.DIFFERENCE)
        else:
            if source is not None and has_extremes(source):
                route.source = source = None
            self._find_structure(name, route, palette, extent)
        self.matches[name] = match
        self.updates[name] = self._update(name, tensor, route, has_palette=bool(palette))
        return route

    def _palette(self, tensor: Array, source: str | None) -> Palette | None:
        """One that the app has made. A rounded tensor has few values too, and may pass them on."""
        palette = Palette.of(tensor)
        if palette is None or source is None or source not in self.policy.rounded:
            return palette
        grid = Palette.of(self.reference[source])
        return None if grid and len(grid.levels) <= len(palette.levels) else palette

    def _update(self, name: str, tensor: Array, route: Route, *, has_palette: bool) -> Tensor:
        assert route.form
        start = np.asarray(source_of(route, self.reference))
        is_lossy_reply = self.policy.is_reply and not self._is_lossless
        is_trained = is_lossy_reply and route.source and not has_palette
        update = update_of(tensor, as_loaded(start, tensor) if is_trained else start, route.form)
        if patch := route.structure.patch:  # Its large steps would take the bits of the weights.
            update = np.array(update)
            update[patch.positions] = 0
        if name in self._masked:
            return blockwise(_unless_zero, like_of(update), update, tensor)
        return update

    def _pair_moments(self) -> None:
        """Hold each first moment under the root of its second, which an optimizer divides it by."""
        seconds: dict[tuple[int, ...], list[str]] = defaultdict(list)
        others: dict[tuple[int, ...], list[str]] = defaultdict(list)
        for name, update in self.updates.items():
            form = self.routes[name].form
            (seconds if form and form.form is Form.LOG else others)[update.shape].append(name)
        for shape in seconds.keys() & others.keys():
            search = Nearest([magnitude_pattern(self.model[name]) for name in others[shape]])
            for second in seconds[shape]:
                place = search.place(magnitude_pattern(self.model[second]))
                first = others[shape][place]
                factor = moment_bound(self.model[first], self.model[second])
                if factor and not self.routes[first].ceiling:
                    self.routes[first].ceiling, search.last_find = (second, factor), place

    def _namesake(self, name: str, tensor: Array) -> Array | None:
        namesake = self.reference.get(name)
        if namesake is None or namesake.shape != tensor.shape:
            return None
        if namesake.dtype == tensor.dtype or (
            is_number(namesake.dtype) and is_number(tensor.dtype)
        ):
            return namesake
        if self.policy.is_reply and is_text_for_numbers(tensor, namesake):
            raise UpdateError(
                f"Tensor {shown(name)} came as numbers, and has dtype {tensor.dtype}."
            )
        return None

    def _is_kept(self, tensor: Array, source: Array) -> bool:
        """Whether `tensor` is `source`, but for the casts of loading and of sending it."""
        is_lossy_reply = self.policy.is_reply and not self._is_lossless
        if is_lossy_reply and is_float(tensor.dtype) and is_float(source.dtype):
            return is_identical(tensor, retyped(as_loaded(source, tensor), tensor.dtype))
        # Two near floats may be cast to different integers.
        is_sure = self.policy.shared or tensor.dtype == source.dtype
        return is_sure and is_identical(tensor, retyped(source, tensor.dtype))

    def _refuse_divergence(self, name: str, tensor: Array, largest: float) -> None:
        is_named = self.policy.rates.is_exact(name)
        remedy = "If that is by design, name it in the strategy's tensor_rates as 'exact'."
        if not math.isfinite(largest):
            if not self._sent_extremes.explain(name, tensor, is_named):
                raise UpdateError(
                    f"Tensor {shown(name)} holds NaN or infinity after training, so nothing was "
                    f"sent.{'' if math.isnan(largest) else ' ' + remedy}"
                )
            return
        is_by_design = is_named or self.absolute or largest == float_limit(tensor.dtype)
        if not (is_by_design or tensor.shape in self._sent_extremes.shapes):
            raise UpdateError(f"Tensor {shown(name)} holds {largest:.3g} after training. {remedy}")

    def _find_structure(
        self, name: str, route: Route, palette: Palette | None, extent: Extent
    ) -> None:
        tensor, structure = self.model[name], route.structure
        low, high = extent.low, extent.high
        source = np.asarray(source_of(route, self.reference))
        route.form = choose_form(tensor, source, variance=name in self._variances, least=low)
        if route.form.form is Form.FLOORED and not palette and high and is_divisor(name, tensor):
            route.form = log_form(tensor)
            if self._namesake(name, tensor) is not None and not has_extremes(self.reference[name]):
                route.source = name
        structure.symmetry = symmetry_of(tensor)
        if name in self._flat and low < 0:
            structure.patch = Patch.of(tensor)
        if palette and self._affords(palette.levels.nbytes + 1):
            structure.palette = palette
        elif (bounds := self._bounds(name, low, high)) and self._affords(9):
            structure.bounds = bounds
        if extent.zero_share >= FEW_ZEROS:
            structure.zeros = self._zeros(name, route, extent.zero_share)

    def _bounds(self, name: str, low: float, high: float) -> tuple[float, float] | None:
        """An adapter's B is at first a few of Adam's steps, which pile up as clipped values do."""
        return None if name in self.policy.partners else bounds_of(self.model[name], low, high)

    def _zeros(self, name: str, route: Route, share: float) -> Zeros | None:
        tensor = self.model[name]
        zero = np.asarray(tensor == 0)
        source = None if route.source is None else self.reference[route.source]
        found = Zeros.descriptions(zero, source, shared=self.policy.shared)
        # The zeros of a step, or of squared gradients, are dead units. Nothing relies on them.
        is_vital = source is not None and not (route.form and route.form.form is Form.LOG)
        partial = [(each.without_additions(), len(each.added)) for each in found]
        for zeros, missed in [(found[0], 0), *partial] if is_vital else partial:
            # Two bits is less than any position costs, and spares the coding of a hopeless mask.
            if (len(zeros.added) + len(zeros.spared)) / 4 > self._allowance:
                continue
            out = Writer()
            zeros.write(out, zero.shape)
            if self._affords(len(out.finish())):
                if is_vital and missed > _MANY_ZEROS * zero.size:
                    self.lost.append(name)
                if not missed:
                    self._masked.add(name)
                return zeros
        if is_vital and share > _MANY_ZEROS:
            self.lost.append(name)
        return None

    def _affords_values(self, palette: Palette, tensor: Array, source: Array | None) -> bool:
        out = Writer()
        palette.write(out)
        palette.write_values(out, tensor, source)
        return self._affords(len(out.finish()))

    def _affords(self, size: int) -> bool:
        if size > self._allowance:
            return False
        self._allowance -= size
        return True


def source_of(route: Route, reference: Stream) -> Tensor:
    """What a route's update is added to. Extremes that it keeps count as zero."""
    if route.source is None:
        return route.like
    source = reference[route.source]
    if route.structure.keeps_extremes:
        values = np.asarray(source)
        return np.where(extremes(values), 0, values).astype(source.dtype)
    return source


def is_text_for_numbers(tensor: Array, namesake: Array) -> bool:
    """Whether a strategy that computes on `namesake` would fail on `tensor`."""
    return is_number(namesake.dtype) and not is_number(tensor.dtype) and tensor.dtype.kind in "SUV"


def _unless_zero(update: Array, tensor: Array) -> Array:
    """A value that drops to zero would take the bits, and cause the noise, of a large step."""
    return np.where(tensor == 0, 0, update)


def _has_same_extremes(tensor: Array, source: Array) -> bool:
    where = extremes(tensor)
    return np.array_equal(where, extremes(source)) and is_identical(tensor[where], source[where])
