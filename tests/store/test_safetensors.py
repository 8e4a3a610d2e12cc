"""Checkpoints as the format's own library writes them."""

import ml_dtypes
import numpy as np
import pytest

from m22_flwr import SettingsError
from m22_flwr.feedback import FeedbackSettings
from m22_flwr.flower.server.link import make_exchange
from m22_flwr.reply.matcher import aligned
from m22_flwr.store.base import Listing, as_arrays, loadable

torch = pytest.importorskip("torch")
save_file = pytest.importorskip("safetensors.torch").save_file
WEIGHT = torch.arange(12.0).reshape(3, 4) / 7


def test_shards_are_read_in_their_own_dtypes(tmp_path):
    first = {
        "half": WEIGHT.bfloat16(),
        "steps": torch.tensor(3),
        "tiny": WEIGHT.to(torch.float8_e4m3fn),
    }
    save_file(first, tmp_path / "model-00001-of-00002.safetensors", {"format": "pt"})
    save_file({"full": WEIGHT, "none": torch.ones(0, 2)}, tmp_path / "MODEL-2.SAFETENSORS")
    (tmp_path / "._model-00001-of-00002.safetensors").write_bytes(b"\0\5\26\7")
    (tmp_path / "config.json").write_text("{}")
    expected = {
        "half": WEIGHT.numpy().astype(ml_dtypes.bfloat16),
        "steps": np.array(3),
        "tiny": WEIGHT.numpy().astype(ml_dtypes.float8_e4m3fn),
        "full": WEIGHT.numpy(),
        "none": np.ones((0, 2), "f4"),
    }
    found = as_arrays(str(tmp_path))
    assert found.keys() == expected.keys()
    for name, tensor in expected.items():
        assert (found[name].dtype, found[name].tolist()) == (tensor.dtype, tensor.tolist())


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-4]), "no whole safetensors file"),
        (lambda path: path.write_bytes(b""), "no whole safetensors file"),
        (lambda path: path.write_text("version https://git-lfs"), "no whole safetensors file"),
        (lambda path: path.unlink(), "holds no .safetensors file"),
    ],
)
def test_a_damaged_checkpoint_is_named(tmp_path, damage, words):
    save_file({"full": WEIGHT}, tmp_path / "model.safetensors")
    damage(tmp_path / "model.safetensors")
    with pytest.raises(SettingsError, match=words):
        as_arrays(tmp_path)


def test_a_tensor_that_numpy_cannot_hold_costs_only_itself():
    tiny = WEIGHT.to(torch.float8_e4m3fn)
    own = {
        "meta": WEIGHT.to("meta"),
        "sparse": WEIGHT.to_sparse(),
        "tiny": tiny,
        "half": WEIGHT.bfloat16(),
    }
    server = {"tiny": tiny.float().numpy(), "half": WEIGHT.bfloat16().float().numpy()}
    assert list(Listing.of(server).find(as_arrays(own).values())) == ["tiny", "half"]


def recognised(model, path):
    """The names that a node finds in its base, and those that a server finds in its own."""
    found = Listing.of(model).find(loadable(path).values())
    initial = make_exchange(None, None, FeedbackSettings(), None, path).downlink.initial
    for own in (found, aligned(initial, model)):
        yield {name for name, tensor in own.items() if np.array_equal(tensor, model[name])}


@pytest.mark.parametrize("dtype", [torch.float8_e4m3fn, torch.float8_e5m2])
def test_float8_is_a_base(dtype, tmp_path):
    save_file({"w": WEIGHT.to(dtype)}, tmp_path / "model.safetensors")
    assert list(recognised({"w": WEIGHT.to(dtype).float().numpy()}, tmp_path)) == [{"w"}] * 2


@pytest.mark.parametrize("family", ["Mixtral", "Qwen2Moe"])
def test_all_of_a_mixture_of_experts_is_a_base(family, tmp_path):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 1, "vocab_size": 50}
    sizes |= {"num_attention_heads": 2, "num_key_value_heads": 2, "num_local_experts": 12}
    sizes |= {"num_experts": 12, "moe_intermediate_size": 64, "shared_expert_intermediate_size": 8}
    config = getattr(transformers, f"{family}Config")(**sizes)
    network = getattr(transformers, f"{family}ForCausalLM")(config)
    network.save_pretrained(tmp_path)
    model = {name: tensor.numpy() for name, tensor in network.state_dict().items()}
    assert list(recognised(model, tmp_path)) == [model.keys()] * 2
