import subprocess

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchdenoise as td
from tests.support import close, estimate_may_be_doubtful, photograph, torchrun

QUICK = {"steps": 30, "lr": 0.15, "seed": 0, "progress": False}


@pytest.fixture
def pair():
    clean = photograph(128, 96).reshape(4, 1, 32, 96)
    return td.add_noise(clean, 0.1, seed=0), clean


def run_fit(*data, **options):
    layer = td.LocalWiener(sigma=0.03, learnable=True)
    history = td.fit(layer, *data, **QUICK | options)
    return layer.sigma.item(), history


def test_every_kind_of_data_gives_the_same_fit(pair):
    expected, history = run_fit(*pair)
    assert 0.1 < expected < 0.14 and len(history) == 30 and history.loss == "supervised"
    noisy, clean = pair
    grey = TensorDataset(noisy[:, 0], clean[:, 0])
    for data in [
        [TensorDataset(*pair)],
        [DataLoader(TensorDataset(*pair), 4)],
        [DataLoader(grey, 4)],
        [list(noisy), list(clean)],
    ]:
        assert run_fit(*data)[0] == pytest.approx(expected, rel=1e-3)


def test_labels_are_not_taken_for_clean_images_and_sizes_may_differ(pair):
    images = [(pair[0][0], 3), (pair[0][1, :, :20], torch.tensor(4))]
    assert run_fit(images)[1].loss == "sure"


def test_a_list_takes_a_sigma_for_each_image(pair):
    sigma = [0.1, 0.11, 0.09, 0.1]
    assert run_fit(list(pair[0]), sigma=sigma) == run_fit(pair[0], sigma=sigma)


def test_a_seed_makes_the_fit_reproducible(pair):
    runs = [run_fit(pair[0], crop=16, batch_size=2, seed=seed) for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize("scale", [1e-6, 65535])
def test_the_scale_of_the_images_does_not_matter(pair, scale):
    layer = td.LocalWiener(sigma=0.03 * scale, learnable=True)
    td.fit(layer, pair[0] * scale, pair[1] * scale, **QUICK)
    assert layer.sigma.item() / scale == pytest.approx(run_fit(*pair)[0], rel=1e-3)


@pytest.mark.parametrize("mode", ["soft", "hard"])
def test_sure_estimates_the_true_error_even_for_hard_thresholding(mode):
    clean = photograph(400, 400)
    noisy = td.add_noise(clean, 0.1, seed=0)
    for multiple in (1.0, 2.0, 3.5):
        layer = td.WaveletThreshold(multiple, mode, sigma=0.1)
        error = td.losses.supervised(layer, noisy, clean).item()
        assert td.losses.sure(layer, noisy, 0.1, seed=1) == pytest.approx(error, abs=3e-4)


def test_blind_spot_is_the_error_plus_the_noise():
    noise = torch.randn(4, 1, 200, 200)
    assert td.losses.blind_spot(lambda x: 0 * x, noise) == pytest.approx(1, rel=0.05)
    assert td.losses.blind_spot(lambda x: x, noise) == pytest.approx(1.25, rel=0.05)


@pytest.mark.parametrize(
    ("loss", "mode"), [("sure", "soft"), ("sure", "hard"), ("blind-spot", "soft")]
)
def test_unsupervised_tuning_is_close_to_supervised(loss, mode):
    clean = photograph(256, 256)
    noisy = td.add_noise(clean, 0.1, seed=0)
    scores = []
    for data, name in [((noisy, clean), "supervised"), ((noisy,), loss)]:
        layer = td.WaveletThreshold(1.0, mode, sigma=0.05, levels=3, learnable=True)
        td.fit(layer, *data, loss=name, **QUICK | {"steps": 50})
        scores.append(td.psnr(layer(noisy), clean))
    assert scores[1] > scores[0] - 0.4 > td.psnr(noisy, clean) + 5


def test_a_diverging_run_keeps_the_best_parameters(pair):
    layer = td.ModifiedWiener(learnable=True)
    before = td.losses.supervised(layer, *pair)
    with pytest.warns(UserWarning, match="diverged"):
        history = td.fit(layer, *pair, **QUICK | {"lr": 1e3})
    assert history.diverged and td.losses.supervised(layer, *pair) <= before


def test_errors_describe_the_invalid_input(pair):
    noisy, clean = pair
    with pytest.raises(ValueError, match="learnable=True"):
        td.fit(td.LocalWiener(), noisy)
    for data, options, message in [
        ((noisy / 0, clean), {}, "noisy has .* NaN"),
        ((noisy, clean[:2]), {}, "same shape"),
        ((noisy[:0],), {}, "no pixels"),
        (([],), {}, "no images"),
        (((noisy, clean),), {}, "is a pair"),
        ((noisy,), {"loss": "supervised"}, "clean"),
        ((noisy, clean), {"sigma": 0.1}, "sigma"),
        ((noisy.numpy(),), {}, "ndarray"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            run_fit(*data, **options)


RANK = """
import sys, torch, torchdenoise as td
torch.distributed.init_process_group("gloo")
rank = torch.distributed.get_rank()
clean = torch.linspace(0, 1, 32).expand(4, 1, 32, 32)
layer = td.WaveletThreshold(1.0 + rank, sigma=0.05, learnable=True)
td.fit(layer, td.add_noise(clean, 0.1 + 0.1 * rank, seed=rank), steps=20, progress=False)
td.save(layer, f"{sys.argv[1]}/{rank}.safetensors")
torch.distributed.destroy_process_group()
"""


@pytest.mark.thorough
def test_two_ranks_end_with_the_same_parameters(tmp_path, monkeypatch):
    (tmp_path / "rank.py").write_text(RANK)
    subprocess.run(
        [*torchrun(monkeypatch), tmp_path / "rank.py", tmp_path], check=True, timeout=120
    )
    first, second = (td.load(tmp_path / f"{rank}.safetensors") for rank in (0, 1))
    close(first.threshold, second.threshold, 0)
    assert first.sigma == second.sigma > 0.06


def test_the_progress_bar_is_shown_only_in_a_terminal(pair, capsys, monkeypatch):
    run_fit(*pair, progress=True)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    run_fit(*pair, progress=True)
    assert "30/30" in capsys.readouterr().err


def test_a_periodic_deblurrer_is_fitted_on_whole_images():
    psf, clean = td.psf.motion(9, 30), [photograph(96, 96), photograph(80, 64, "ascent")]
    blurred = [td.add_noise(td.psf.blur(x, psf, "periodic"), 0.002, seed=0) for x in clean]
    module = td.WienerDeconvolution(psf, border="periodic", learnable=True)
    before = td.psnr(module(blurred[0]), clean[0])
    td.fit(module, blurred, clean, crop=32, **QUICK)
    assert td.psnr(module(blurred[0]), clean[0]) >= before


def camera_like(clean):
    return clean + 0.2 * td.psf.blur(torch.randn_like(clean), td.psf.gaussian(0.8))


NOISES = {
    "white": (lambda x: td.add_noise(x, 0.1), "sure"),
    "correlated": (camera_like, "distill"),
    "signal-dependent": (lambda x: torch.poisson(20 * x) / 20, "distill"),
    "not Gaussian": (lambda x: x + 0.1 * torch.empty_like(x).exponential_() - 0.1, "distill"),
}


@estimate_may_be_doubtful
@pytest.mark.parametrize("name", NOISES)
def test_without_ground_truth_the_loss_suits_the_noise_and_nearly_matches_pairs(name):
    (add, loss), clean, unseen = NOISES[name], photograph(192, 192), photograph(name="ascent")
    x, y, layers = add(clean), add(unseen), [td.MixedPriorBayes(learnable=True) for _ in range(2)]
    history = td.fit(layers[0], x, **QUICK)
    td.fit(layers[1], x, clean, **QUICK)
    assert history.loss == loss and name in history.reason
    assert td.psnr(layers[0](y), unseen) > td.psnr(layers[1](y), unseen) - 0.4


@estimate_may_be_doubtful
def test_the_same_grain_in_each_channel_is_not_taken_for_white_noise():
    x = photograph() * torch.tensor([1, 0.8, 0.6])[:, None, None] + 0.08 * torch.randn(128, 128)
    assert run_fit(x, steps=10)[1].loss == "distill"


@pytest.mark.filterwarnings("ignore:fit gained nothing")
@pytest.mark.parametrize("options", [{"loss": "sure"}, {"loss": "blind-spot"}, {"sigma": 0.07}])
def test_a_named_loss_that_the_noise_contradicts_draws_a_warning(options):
    with pytest.warns(UserWarning, match="not valid.*correlated between pixels"):
        _, history = run_fit(camera_like(photograph()), steps=2, **options)
    assert history.loss == options.get("loss", "sure")


class Memory(torch.nn.Module):
    """Can only learn the noise of each pixel by heart."""

    def __init__(self, *shape):
        super().__init__()
        self.offsets, self.trained_on = torch.nn.Parameter(torch.zeros(shape)), set()

    def forward(self, x):
        if torch.is_grad_enabled():
            self.trained_on.update(x[:, 0, 0, 0].tolist())
        return x + self.offsets


@pytest.mark.parametrize("count", [1, 4, 20])
def test_a_fit_that_only_memorises_changes_nothing_and_says_so(count):
    x, module = torch.randn(count, 1, 48, 48), Memory(48, 48)
    with pytest.warns(UserWarning, match="gained nothing.*Memory is unchanged"):
        history = td.fit(module, x, 0 * x, **QUICK | {"lr": 5, "batch_size": 16})
    assert history[-1] < 0.97 * history[0] and history.best_step == 0 and not module.offsets.any()
    assert list(history.validation) == [0, 10, 20, 30]
    assert len(module.trained_on) == {20: 16}.get(count, count)


def test_a_second_exposure_serves_as_well_as_the_ground_truth():
    clean = photograph(256, 256)
    first, second, scores = camera_like(clean), camera_like(clean), []
    for target in (clean, second):
        td.fit(layer := td.MixedPriorBayes(learnable=True), first, target, **QUICK)
        scores.append(td.psnr(layer(first), clean))
    assert scores[1] > scores[0] - 0.1 > td.psnr(td.MixedPriorBayes()(first), clean) + 2


@estimate_may_be_doubtful
def test_denoise_has_nothing_to_learn_from_itself():
    module = td.AutoDenoiser(learnable=True)
    with pytest.warns(UserWarning, match="AutoDenoiser is unchanged"):
        td.fit(module, camera_like(photograph()), **QUICK)
    assert module.strength == 1


def test_an_auto_denoiser_measures_each_whole_image_once(monkeypatch):
    clean, sizes, analyze = photograph(96, 128), [], td.AutoDenoiser._analyze
    monkeypatch.setattr(
        td.AutoDenoiser, "_analyze", lambda *a: sizes.append(a[1].shape[2:]) or analyze(*a)
    )
    module = td.AutoDenoiser(0.5, denoiser=td.MixedPriorBayes(), learnable=True)
    td.fit(module, [camera_like(clean), camera_like(clean)], [clean, clean], crop=40, **QUICK)
    assert sizes == [(96, 128)] * 2 and module.strength > 0.8


def test_learnable_opens_the_inner_denoiser_and_the_result_can_be_saved(tmp_path):
    assert len(list(td.AutoDenoiser(learnable=True).parameters())) == 1
    module, clean = td.AutoDenoiser(learnable="denoiser"), photograph(64, 64)
    x, clean = camera_like(clean), td.psf.blur(clean, td.psf.gaussian(1.0))  # A softer target.
    before = td.psnr(module(x), clean)
    td.fit(module, x, clean, **QUICK | {"steps": 10})
    td.save(module, tmp_path / "tuned")
    assert td.psnr(td.load(tmp_path / "tuned")(x), clean) == td.psnr(module(x), clean) > before
    with pytest.raises(ValueError, match=r"LocalWiener\(learnable=True\)"):
        td.AutoDenoiser(denoiser=td.LocalWiener(), learnable="denoiser")


@estimate_may_be_doubtful
def test_a_stripe_filter_is_not_taught_to_keep_the_stripes():
    clean = photograph()
    x = td.add_noise(clean, 0.02) + 0.05 * torch.randn(128)
    module = td.StripeFilter("columns", gain=0.02, learnable=True)
    before = td.psnr(module(x), clean)
    assert "stripes" in td.fit(module, x, **QUICK).reason
    assert td.psnr(module(x), clean) > before + 1


@estimate_may_be_doubtful
@pytest.mark.parametrize("loss", ["supervised", "sure", "distill"])
def test_images_may_differ_in_dtype(loss, pair):
    noisy, clean = (list(images) for images in pair)
    clean = clean if loss == "supervised" else None
    mixed = [x.double() if k % 2 else x for k, x in enumerate(noisy)]
    expected = run_fit(noisy, clean, loss=loss)[0]
    assert run_fit(mixed, clean, loss=loss)[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("scale", [1e-25, 1e21])
def test_physical_units_give_the_same_fit(scale, pair):
    layer = td.LocalWiener(sigma=0.03 * scale, learnable=True)
    td.fit(layer, *[scale * images for images in pair], **QUICK)
    assert layer.sigma.item() / scale == pytest.approx(run_fit(*pair)[0], rel=0.01)
