import numpy as np
import pytest
import torch

from fressdet import Detector
from fressdet.data.recipe import Recipe
from fressdet.model.architecture import parse_architecture
from fressdet.model.checkpoint import Checkpoint, save_checkpoint
from fressdet.network.routing import ConsistencyWeighting
from fressdet.training.crops import Batch
from fressdet.training.learner import Learner
from fressdet.training.team import Team
from fressdet.variants.build import build_network
from fressdet.variants.recow import VariantWeighting
from support import assert_same_boxes, plain_spec, turned

VARIANTS = [
    "frequencies=0", "frequencies=4", "group=2", "group=8", "grid=3", "grid=4", "grid=5", "spectral_routing=hard",
    "spatial_routing=soft", "spectral_routing=hard,spatial_routing=soft,grid=3", "branches=spectral", "
    ""branches=spatial",
    "fusion=add", "fusion=concat", "fusion=softmax", "recow=off", "head=plain", "spectral=none", "spectral=dcn",
    "spectral=dcnv2", "spectral=dcnv3", "spectral=dcnv4", "backbone=reresnet50", "group=2,head=plain,spectral=dcn",
]  # fmt: skip


def two_bars():
    pixels = torch.rand(2, 3, 64, 64) * 60
    pixels[0, :, 20:32, 8:48] = pixels[1, :, 10:50, 30:42] = 220
    boxes, yes = torch.tensor([[[28, 26, 40, 12, 0.0]], [[36, 30, 12, 40, 0.0]]]), torch.ones(2, 1, dtype=torch.bool)
    return Batch(pixels, boxes, torch.tensor([[0], [1]]), yes, ~yes)


@pytest.mark.parametrize("arch", VARIANTS)
def test_a_variant_learns_reloads_turns_and_exports_or_is_refused(arch, tmp_path, command):
    torch.manual_seed(0)
    architecture, batch = parse_architecture(arch), two_bars()
    spec = plain_spec(**vars(architecture))
    learner = Learner(build_network(spec), Recipe(learning_rate=0.002), Team("cpu"))
    learner.schedule(0, 1)
    losses = [learner.learn(batch, step) for step in range(8)]
    assert losses[-1][0] < 0.7 * losses[0][0] and losses[-1][2] < losses[0][2]

    # Eight steps leave the running statistics far behind, and the features of a network that uses them all alike.
    with torch.no_grad():
        for _ in range(12):
            learner.network(batch.pixels)
    network, path = learner.network.eval(), tmp_path / "variant.safetensors"
    save_checkpoint(Checkpoint(spec, network.weights()), path)
    detector, pixels = Detector(path), np.pad(batch.pixels[0].numpy(), ((0, 0), (0, 0), (0, 64)), "wrap")
    pixels += np.random.default_rng(0).normal(0, 5, pixels.shape)
    found = detector.detect(pixels, 0, 1)
    assert found.scores[0] == pytest.approx(network.run(pixels[None]).scores.max(), rel=1e-2)

    corners = turned(found.corners[:5], 128)
    quarters, corners = (2, turned(corners, 64)) if architecture.group == 2 else (1, corners)
    other = detector.detect(np.rot90(pixels, quarters, (1, 2)), 0, 1)[:5]
    if architecture.head == "oriented":
        assert_same_boxes(corners, other)
    else:
        assert not np.allclose(other.scores, found.scores[:5], rtol=1e-4)

    outcome = command("export", path)
    assert outcome.code == bool(architecture.variations) == (not (tmp_path / "variant.onnx").exists())
    assert all(f"{key}={value}" in outcome.err for key, value in architecture.variations.items())


def test_the_variant_recow_with_default_choices_is_the_default():
    torch.manual_seed(0)
    default, variant = ConsistencyWeighting(16, 4), VariantWeighting(16, parse_architecture(""))
    variant.load_state_dict(default.state_dict())
    feature = torch.randn(2, 5, 7, 4, 16)
    torch.testing.assert_close(variant(feature), default(feature))
