"""NIfTI and FITS files on the command line, written and checked by nibabel and astropy."""

import nibabel
import numpy as np
import pytest
from astropy.io import fits

import torchdenoise as td
from tests.support import photograph, solids

pytestmark = pytest.mark.usefixtures("in_folder")
AFFINE = np.array([[0, -0.5, 0, 10], [0.5, 0, 0, -7], [0, 0, 2, 3], [0, 0, 0, 1]])
QUICK = "--method", "local-wiener"
SKY = photograph(48, 56).numpy() * 2000 + 500


def with_noise(values, sigma=100):
    return values + np.random.default_rng(0).normal(0, sigma, values.shape)


@pytest.mark.parametrize("name", ["head.nii", "head.nii.gz"])
@pytest.mark.parametrize(
    ("kind", "order"), [(nibabel.Nifti1Image, ">"), (nibabel.Nifti2Image, "<")]
)
def test_a_nifti_volume_keeps_its_header_and_scaling(name, kind, order, cli):
    clean = 2000 * solids(10, 24, 28).numpy().T
    stored = ((with_noise(clean) + 300) / 0.25).round().astype("i2")
    image = kind(stored, AFFINE, kind.header_class(endianness=order), dtype="i2")
    image.set_qform(np.diag([0.5, 0.5, 2, 1]), 1)
    image.header.set_slope_inter(0.25, -300)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a note"))
    image.to_filename(name)
    assert cli("run", name, "-o", "out", *QUICK, "--sigma", 100)[0] == 0
    before, after = nibabel.load(name), nibabel.load(f"out/{name}")
    assert after.header == before.header and after.header.extensions == before.header.extensions
    assert (after.dataobj.slope, after.dataobj.inter) == (0.25, -300)
    expected = td.LocalWiener(spatial_dims=3)(as_tensor(before.get_fdata().T), 100)
    np.testing.assert_allclose(after.get_fdata().T, expected, atol=0.13)


def as_tensor(array):
    return photograph(1, 1).new_tensor(array.copy())


def test_a_fourth_axis_is_channels(cli):
    clean = solids(6, 32, 32).numpy().T[..., None] * np.linspace(500, 1500, 12)
    nibabel.Nifti1Image(with_noise(clean).astype("f4"), AFFINE).to_filename("in.nii")
    status, _, errors = cli("run", "in.nii", "-o", "out.nii.gz", "-v")
    assert status == 0 and "color: spectral" in errors
    assert np.std(nibabel.load("out.nii.gz").get_fdata() - clean) < 25
    assert cli("estimate", "in.nii")[1].count("in.nii") == 6


def test_nifti_slice_by_slice_as_floats_and_deblurred(cli):
    stored = with_noise(np.stack([SKY.T] * 3, -1)).astype("i2")
    nibabel.Nifti1Image(stored, AFFINE).to_filename("in.nii")
    x, psf = as_tensor(stored.T)[:, None], td.psf.gaussian(1.0)
    cli("run", "in.nii", "-o", "a.nii", *QUICK, "--spatial-dims", 2, "--dtype", "float32")
    cli("deblur", "in.nii", "-o", "b.nii", "--psf", "gaussian:1", "--method", "forward")
    for name, module, tolerance in (
        ("a.nii", td.LocalWiener(), 0.01),
        ("b.nii", td.ForWaRD(psf), 1),
    ):
        np.testing.assert_allclose(
            nibabel.load(name).get_fdata().T, module(x)[:, 0], atol=tolerance
        )


@pytest.mark.parametrize("name", ["sky.fits", "sky.fits.gz"])
def test_fits_keeps_every_header_and_copies_what_is_no_science_image(name, cli):
    noisy = with_noise(SKY).astype("f4")
    noisy[5, 7] = np.nan
    units = [
        fits.PrimaryHDU(header=fits.Header({"OBJECT": "M31"})),
        fits.ImageHDU(noisy, name="SCI"),
    ]
    units += [fits.ImageHDU(noisy, name=n) for n in ("ERR", "VAR_POISSON", "CHIP1.DQ", "MASK")]
    units += [fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1, 2])])]
    units += [fits.ImageHDU(np.stack([noisy] * 2).astype("f8"), name="CONTINUUM")]
    fits.HDUList(units).writeto(name, checksum=True)
    status, _, errors = cli("run", name, "-o", "out", *QUICK)
    assert status == 0 and "copied and not denoised: ERR, VAR_POISSON, CHIP1.DQ, MASK" in errors
    with fits.open(name) as before, fits.open(f"out/{name}") as after:
        for old, new in zip(before, after, strict=True):
            assert fits.HeaderDiff(old.header, new.header, ["CHECKSUM", "DATASUM"]).identical
            assert new.verify_checksum() == 1
            if new.name in ("SCI", "CONTINUUM"):
                assert np.nanstd(new.data - SKY) < 65
                np.testing.assert_array_equal(np.isnan(new.data), np.isnan(old.data))
            else:
                assert fits.HDUDiff(old, new).identical


@pytest.mark.parametrize(("slope", "intercept"), [(1, 0), (1, 32768), (0.125, 1000)])
@pytest.mark.parametrize("options", [(), ("--dtype", "float32")])
def test_fits_scaling_is_kept_and_blank_is_missing(slope, intercept, options, cli):
    stored = ((with_noise(SKY).clip(10) - intercept) / slope).round().astype("i2")
    stored[10:14, 10:14] = -32768
    unit = fits.PrimaryHDU(stored)
    unit.header.update(BSCALE=slope, BZERO=intercept, BLANK=-32768, OBJECT="M31")
    unit.writeto("in.fits")
    status, _, errors = cli("run", "in.fits", "-o", "out.fits", *QUICK, "--sigma", 100, *options)
    assert status == 0, errors
    result, header = fits.getdata("out.fits", header=True, do_not_scale_image_data=True, uint=False)
    valid = stored != -32768
    np.testing.assert_array_equal(result[~valid], np.nan if options else -32768)
    values = result.astype(float) * header.get("BSCALE", 1) + header.get("BZERO", 0)
    assert np.sqrt(np.mean((values - SKY)[valid] ** 2)) < 65
    assert options or list(header.items()) == list(fits.getheader("in.fits").items())


def test_a_tile_compressed_image_stays_compressed(cli):
    image = fits.CompImageHDU(with_noise(SKY).clip(0).astype("u2"), name="SCI")
    mask = fits.CompImageHDU((SKY > 1000).astype("i2"), name="MASK")
    fits.HDUList([fits.PrimaryHDU(), image, mask]).writeto("in.fits.fz")
    assert cli("run", "in.fits.fz", "-o", "out", *QUICK)[0] == 0
    with fits.open("out/in.fits.fz") as units:
        assert isinstance(units[1], fits.CompImageHDU) and units[1].data.dtype == np.uint16
        assert np.sqrt(np.mean((units[1].data - SKY) ** 2)) < 65
        np.testing.assert_array_equal(units[2].data, SKY > 1000)


def test_a_conversion_or_a_damaged_file_is_refused(cli, tmp_path):
    fits.writeto("in.fits", SKY)
    nibabel.Nifti1Image(SKY, AFFINE).to_filename("in.nii")
    for name in ("in.fits", "in.nii"):
        status, _, errors = cli("run", name, "-o", "out.tif", *QUICK)
        assert status == 1 and "cannot be converted" in errors
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:4000])
        assert cli("run", name, "-o", f"out-{name}", *QUICK)[0] == 1
    assert len(list(tmp_path.iterdir())) == 2


def test_a_missing_library_is_named_and_does_not_fail_a_folder(cli, monkeypatch, tmp_path):
    (tmp_path / "in").mkdir()
    fits.writeto("in/sky.fits", SKY)
    np.save("in/array.npy", SKY)
    monkeypatch.setattr("torchdenoise.io.formats.extras.find_spec", lambda _: None)
    for source, expected in (("in", 0), ("in/sky.fits", 1)):
        status, _, errors = cli("run", source, "-o", "out", *QUICK)
        assert status == expected and 'pip install ".[fits]"' in errors


def test_a_psf_can_be_a_fits_file(cli):
    fits.writeto("in.fits", with_noise(SKY, 10))
    fits.writeto("psf.fits", td.psf.gaussian(1.0).numpy(), fits.Header({"EXTNAME": "PSF"}))
    for name, psf in (("a.fits", "psf.fits"), ("b.fits", "gaussian:1")):
        assert cli("deblur", "in.fits", "-o", name, "--psf", psf, "--method", "wiener")[0] == 0
    np.testing.assert_allclose(fits.getdata("a.fits"), fits.getdata("b.fits"), atol=0.5)
