import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, Dataset
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchdenoise as td
from tests.support import ROOT, close, noisy


def test_images_and_videos_are_denoised_and_the_rest_passes_through():
    layer, x = td.LocalWiener(learnable=True), noisy(3, 16, 16)
    sample = {
        "image": tv_tensors.Image(x),
        "video": tv_tensors.Video(x.expand(2, -1, -1, -1)),
        "mask": tv_tensors.Mask(x > 0.5),
        "boxes": tv_tensors.BoundingBoxes([[0, 0, 4, 4]], format="XYXY", canvas_size=(16, 16)),
        "labels": torch.tensor([3]),
    }
    result = v2.Compose([td.transforms.Denoise(layer)])(sample)
    for key in ("image", "video"):
        assert type(result[key]) is type(sample[key]) and not result[key].requires_grad
        close(result[key], layer(x).expand_as(result[key]))
    assert all(result[key] is sample[key] for key in ("mask", "boxes", "labels"))


def test_pil_uint8_and_float_agree():
    pixels, denoise = (
        (noisy(3, 16, 16).clamp(0, 1) * 255).byte(),
        td.transforms.Denoise(td.LocalWiener()),
    )
    through_pil = v2.Compose([v2.ToPILImage(), denoise, v2.PILToTensor()])(pixels)
    assert torch.equal(through_pil, denoise(pixels))
    close(through_pil / 255, denoise(pixels / 255).clamp(0, 1), 0.51 / 255)


@pytest.mark.parametrize("mode", ["L", "LA", "RGBA", "CMYK", "I;16", "I;16B", "I", "F", "P"])
def test_pil_modes_and_alpha_are_kept(mode):
    grey = Image.fromarray((noisy(16, 16).clamp(0, 1) * 255).byte().numpy())
    image = grey.convert(mode)
    if "A" in mode:
        image.putalpha(grey)
    result = td.transforms.Denoise(td.LocalWiener(), sigma=25)(image)
    assert result.mode == ("RGB" if mode == "P" else mode)
    assert result.tobytes() != image.convert(result.mode).tobytes()
    assert "A" not in mode or np.array_equal(result.getchannel("A"), grey)


class Denoised(Dataset):
    def __init__(self, images):
        self.images, self.transform = images, td.transforms.Denoise(td.WaveletThreshold())

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.transform(self.images[index])


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_loader_workers_after_the_parent_has_used_the_kernels(start, monkeypatch, three_threads):
    monkeypatch.syspath_prepend(ROOT)
    data = Denoised(noisy(2, 3, 256, 256))
    expected = torch.stack(list(data))
    loader = DataLoader(data, 2, num_workers=1, multiprocessing_context=start, timeout=100)
    close(next(iter(loader)), expected)


def test_a_transparent_colour_becomes_alpha():
    image = Image.fromarray(np.eye(8, dtype=np.uint8) * 200)
    image.info["transparency"] = 200
    result = td.transforms.Denoise(td.MedianFilter())(image)
    assert np.array_equal(result.getchannel("A"), 255 - 255 * np.eye(8))
