"""From any version to any other, through a node's cache."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from m22_flwr import PayloadError, SettingsError
from m22_flwr.bitstream.container import with_checksum
from m22_flwr.protocol import PROTOCOL
from m22_flwr.versions import cache
from m22_flwr.versions.blob import Blob
from m22_flwr.versions.grid import Grid, Scale
from m22_flwr.versions.history import SketchPlan
from m22_flwr.versions.step import read_step, write_step
from m22_flwr.versions.version import Published, Rounded, Twin, all_values, exactly
from tests.reply.helpers import normal
from tests.versions.helpers import COARSEST, Server, bits_of, eventful_run, first_model


def layout_of(tensors):
    return {name: tensor.like for name, tensor in tensors.items()}


def cached(tensors):
    return cache.from_arrays({n: np.array(t) for n, t in cache.to_arrays(tensors).items()})


def followed(on_node, held, new):
    """What a node keeps after the step that the server makes from `held` to `new`."""
    return cached(read_step(write_step(held, new)[0], on_node, layout_of(new)))


def test_the_run_has_each_kind_of_tensor_and_of_layer():
    last = eventful_run()[7][1].tensors
    scales = [last[name].root.grid.scale for name in ("w", "pruned", "running_var")]
    assert scales == [Scale.LINEAR, Scale.SIGNED, Scale.RELATIVE]
    assert last["z tied"].root == Twin("w", transposed=True)
    assert [layer.sketch.rank for layer in last["w"].closed] == [2, 2]
    assert len(last["half"].closed) == 2
    assert last["w"].open.codes


def test_each_version_is_within_its_spacing_of_the_model():
    for model, version in eventful_run():
        published = all_values(version.tensors)
        assert list(published) == list(model)
        for name, tensor in model.items():
            found = np.asarray(published[name])
            assert found.dtype == tensor.dtype
            np.testing.assert_allclose(found, tensor, rtol=1e-3, atol=2.0**COARSEST, err_msg=name)


def test_layers_add_nothing_to_the_error():
    errors = [np.asarray(all_values(v.tensors)["w"]) - x["w"] for x, v in eventful_run()[2:8]]
    for error in errors[1:]:
        np.testing.assert_allclose(error, errors[0], rtol=0, atol=1e-6)


def test_a_step_from_any_version_to_any_other_gives_the_very_tensors():
    versions = [version.tensors for _, version in eventful_run()]
    starts = [({}, {}), 2 * (exactly(first_model()),)]
    starts += [(followed({}, {}, each), each) for each in versions]
    for (on_node, held), new in product(starts, versions):
        assert bits_of(followed(on_node, held, new)) == bits_of(new)


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_a_node_that_follows_the_run_never_drifts(stride):
    on_node, held = {}, {}
    for _, version in eventful_run()[::stride]:
        on_node, held = followed(on_node, held, version.tensors), version.tensors
        assert bits_of(on_node) == bits_of(held)


def test_the_cache_keeps_each_version():
    for _, version in eventful_run():
        kept = cached(version.tensors)
        assert bits_of(kept) == bits_of(version.tensors)
        for name, tensor in version.tensors.items():
            assert kept[name].is_plain == tensor.is_plain
            if tensor.open:
                assert kept[name].open.sketch.buckets == tensor.open.sketch.buckets
                assert np.array_equal(kept[name].open.sketch.right, tensor.open.sketch.right)


@pytest.mark.parametrize(("exponent", "bits"), [(-3, 0), (-5, 0), (-6, 0), (-7, 1), (-8, 2)])
def test_a_coarser_grid_is_free_and_a_finer_one_costs_a_bit_for_each_halving(exponent, bits):
    x = normal(0, (300, 200))
    held, new = ({"w": Published(x, Rounded.of(x, Grid(e), "w"))} for e in (-6, exponent))
    sections, builds_on_held = write_step(held, new)
    assert builds_on_held
    signs = 0.5 if bits else 0  # The entropy code has one for each change that is not zero.
    assert bits <= 8 * sum(map(len, sections)) / x.size < bits + signs + 0.02


def test_a_model_that_has_not_moved_keeps_its_version():
    server = Server()
    assert server.publish(first_model()) is server.publish(first_model())


def test_a_blob_keeps_its_fields_and_leads_to_its_version():
    new = eventful_run()[-1][1].tensors
    blob = Blob(name=2**62, held=5, keep=True, layout=layout_of(new), step=write_step({}, new)[0])
    read = Blob.unpack(blob.pack())
    assert replace(read, layout=None) == replace(blob, layout=None)
    assert bits_of(read.applied({})) == bits_of(new)


def test_a_step_for_tensors_that_the_node_lacks_is_refused():
    held, new = (version.tensors for _, version in eventful_run()[:2])
    with pytest.raises(PayloadError, match="nothing to build on"):
        read_step(write_step(held, new)[0], {}, layout_of(new))


def test_a_damaged_blob_and_another_protocol_are_told_apart():
    data = Blob(name=1).pack()
    other = data[:3] + bytes([PROTOCOL + 1]) + data[4:]
    with pytest.raises(PayloadError, match="checksum"):
        Blob.unpack(other)
    with pytest.raises(SettingsError, match=f"version {PROTOCOL + 1}.*version {PROTOCOL}"):
        Blob.unpack(with_checksum([other[:-4]]))


@pytest.mark.parametrize(("wanted", "is_held"), [(3, False), (4, True), (16, True), (17, False)])
def test_a_sketch_is_held_only_near_the_ratio_that_is_wanted(wanted, is_held):
    server = Server()
    server.publish(first_model(), plan=SketchPlan(ratios={"w": 8}, hold=5))
    server.publish(server.after_sketched_round(0), plan=SketchPlan(ratios={"w": wanted}, hold=5))
    assert server.history.plan.ratios == {"w": 8 if is_held else wanted}
