import os
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

import snnlab
from snnlab import data, models
from snnlab.errors import InputError
from snnlab.runs.saving import Saver
from snnlab.tasks import GradientTask


@pytest.fixture
def photos(tmp_path):
    for number, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (8, 20, 20, 3))):
        (folder := tmp_path / "photos" / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{number}.png")
    return ["data=image_folder", f"data.path={tmp_path / 'photos'}", "data.num_workers=0"]


@pytest.mark.parametrize(
    ("name", "millions"),
    [("resnet", 1.23), ("resnet_converted", 1.23), ("resnet19", 12.63), ("spikformer", 9.31)],
)
def test_each_cifar_recipe_takes_steps_at_its_full_size(photos, name, millions, monkeypatch):
    sizes, gradients = [], []

    def note(task, optimizer):
        sizes.append(sum(p.numel() for p in task.parameters()) / 1e6)
        gradients.append(next(task.parameters()).grad.norm())

    monkeypatch.setattr(GradientTask, "on_before_optimizer_step", note)
    words = [f"experiment=cifar10_{name}", *photos, "data.batch_size=2", "data.validation=0"]
    run = snnlab.train(*words, "trainer.max_epochs=1", "trainer.max_steps=2", quiet=True)
    assert sizes == pytest.approx([millions] * (4 if name == "resnet" else 2), abs=0.01)
    assert all(0 < norm < torch.inf for norm in gradients)
    assert "test/accuracy" in run.metrics


def test_stages_differ_in_their_steps_and_the_checkpoint_keeps_the_last(monkeypatch):
    seen = []
    monkeypatch.setattr(
        GradientTask, "on_before_backward", lambda task, _: seen.append(task.model.encoder.steps)
    )
    stages = "+stages.short.task.steps=2", "+stages.full.task.steps=5"
    run = snnlab.train(*stages, "trainer.max_epochs=1", "trainer.max_steps=1", quiet=True)
    assert seen == [2, 5]
    assert snnlab.load(run.folder).network.encoder.steps == 5
    with pytest.raises(InputError, match="still samples"):
        GradientTask(models.recurrent_net([9, 2], 2), steps=3)


def test_a_converted_network_whose_biases_come_from_batch_norm_opens_again(photos):
    words = ["experiment=cifar10_resnet_converted", *photos, "model.channels=[4]"]
    run = snnlab.train(*words, "data.validation=0", "trainer.max_epochs=1", quiet=True)
    trained, opened = (model.network.state_dict() for model in (run.model, snnlab.load(run.folder)))
    assert trained["layers.block1_body_conv1.bias"].any()
    torch.testing.assert_close(opened, trained)


def on_a_gpu():
    raise torch.OutOfMemoryError("CUDA out of memory.")


@pytest.mark.parametrize(
    "allocate", [lambda: torch.empty(1 << 58), lambda: np.empty(1 << 58), on_a_gpu]
)
def test_running_out_of_memory_names_the_cures(allocate, monkeypatch):
    monkeypatch.setattr(GradientTask, "forward", lambda *_: allocate())
    with pytest.raises(snnlab.InputError, match=r"data.batch_size or model.steps.*task.recompute"):
        snnlab.train(quiet=True)


class Signed(data.Augment):
    def __call__(self, batch, generator):
        batch = super().__call__(batch, generator)
        return batch, os.getpid()


def test_workers_augment_and_give_the_same_batches():
    def first(workers):
        (digits := data.Digits(num_workers=workers, augment=Signed(shift=2))).setup()
        return next(iter(digits.train_dataloader()))[0]

    (ours, here), (theirs, there) = first(0), first(1)
    assert here == os.getpid() != there
    assert torch.equal(ours, theirs)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_batches_are_pinned_for_a_gpu(device):
    (digits := data.Digits()).setup()
    digits.trainer = mock.Mock(**{"strategy.root_device": torch.device(device)})
    assert digits.val_dataloader().pin_memory == (device == "cuda")


def test_processes_ask_each_other_about_once_a_second_whether_to_save(tmp_path):
    trainer = mock.Mock(world_size=2, accumulate_grad_batches=1, num_training_batches=10**6)
    trainer.strategy.root_device, trainer.strategy.reduce.side_effect = "cpu", lambda x, **_: x
    signals, saved = mock.Mock(received=set()), []
    with mock.patch("snnlab.runs.saving.time") as clock:
        clock.monotonic.return_value = 0.0
        saver = Saver(tmp_path, None, 120, signals)
        saver._save_last = lambda *_: saved.append(clock.monotonic())
        for batch in range(1200):  # of 10 ms
            clock.monotonic.return_value = batch / 100
            signals.received = {15} if batch >= 1000 else set()
            saver.on_train_batch_end(trainer, None, None, None, batch)
    assert trainer.strategy.reduce.call_count < 25
    assert 10 <= saved[0] <= 12
