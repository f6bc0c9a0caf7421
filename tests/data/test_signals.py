import h5py
import numpy as np
import pytest
import soundfile
import torch

from snnlab import data
from snnlab.data.audio import mel_frames
from snnlab.errors import InputError


def test_shd_layout_with_float16_times(tmp_path):
    (tmp_path / "SHD").mkdir()
    for part in ("train", "test"):
        with h5py.File(tmp_path / "SHD" / f"shd_{part}.h5", "w") as file:
            times = file.create_dataset("spikes/times", (2,), h5py.vlen_dtype(np.float16))
            units = file.create_dataset("spikes/units", (2,), h5py.vlen_dtype(np.uint16))
            # In float16, 1.0498 s is 1050 ms, which is a frame later; and 70 s overflows.
            times[0], units[0] = [0.001, 0.002, 1.0498, 70], [0, 4, 699, 1]
            file["labels"] = np.array([19, 3], np.uint16)
    shd = data.SHD(tmp_path)
    shd.setup()
    frames, labels = next(iter(shd.batches("test")))
    assert (frames.shape, labels.tolist()) == ((2, 120, 140), [19, 3])
    assert (frames.nonzero().tolist(), frames.sum()) == ([[0, 0, 0], [0, 104, 139]], 3)
    with h5py.File(tmp_path / "SHD" / "shd_test.h5", "r+") as file:
        file["spikes/units"][0] = [0, 4, 700, 1]
    with pytest.raises(InputError, match="published layout"):
        data.SHD(tmp_path).setup()
    (tmp_path / "SHD" / "shd_test.h5").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"shd_test\.h5 is damaged"):
        data.SHD(tmp_path).setup()


def test_a_tone_falls_in_its_mel_band():
    wave = np.concatenate([np.zeros(4000), np.sin(2 * np.pi * 1000 * np.arange(2000) / 8000)])
    frames = mel_frames(wave, 8000, 40, 50, 10.0)
    low, tone, high = 2595 * np.log10(1 + np.array([20, 1000, 4000]) / 700)
    assert frames[10].argmax() == round(41 * (tone - low) / (high - low)) - 1
    assert not frames[35:].any()


def test_fsdd_splits_and_an_unreadable_file(tmp_path):
    folder = tmp_path / "fsdd" / "recordings"
    folder.mkdir(parents=True)
    for name in ("1_ann_0", "2_ann_5", "3_bo_4", "4_bo_12"):
        soundfile.write(folder / f"{name}.wav", np.random.default_rng(0).uniform(-1, 1, 900), 8000)
    for speaker, wanted in ((None, [1, 3]), ("bo", [3, 4])):
        fsdd = data.FSDD(tmp_path, speaker)
        fsdd.setup()
        assert next(iter(fsdd.batches("test")))[1].tolist() == wanted
    (folder / "5_bo_1.wav").write_text("not sound")
    with pytest.raises(InputError, match=r"5_bo_1\.wav"):
        data.FSDD(tmp_path).setup()


def test_scaling_is_fitted_on_training_rows_alone():
    class Rows(data.Features):
        def read(self):
            train = torch.tensor([[1.0, 5], [3, 5]])
            test = torch.tensor([[2.0, 5], [9, 7], [-1, 0]])
            return data.Samples(train, torch.tensor([0, 1])), data.Samples(
                test, torch.tensor([0, 1, 1])
            )

    rows = Rows()
    rows.setup()
    assert next(iter(rows.batches("test")))[0].tolist() == [[0.5, 0], [1, 0], [0, 0]]
