"""Every layout in which CAR maps come gives the same values, and pixell reads what is written."""

import numpy as np
import pytest
from astropy.io import fits
from pixell import enmap, wcsutils

from ebleak import EbleakError, SkyMap, read_map, write_map
from ebleak.geometry.table import grid_of
from tests.users import car_box

pytestmark = pytest.mark.filterwarnings("error::ebleak.EbleakWarning")

SHAPE, WCS = car_box(6, "fejer1")
IQU = enmap.enmap(np.random.default_rng(0).standard_normal((3, *SHAPE)), WCS)
IQU[:, :2] = 0


def header(wcs=WCS, **keys):
    return fits.Header({**wcs.to_header(), "BUNIT": "uK", **keys})


def renumbered(numbers):
    cards = header().items()
    return fits.Header({key[:-1] + numbers.get(key[-1], key[-1]): value for key, value in cards})


def one_each(path, order, **naming):
    hdus = [fits.ImageHDU(IQU[n], header(**{k: v[n] for k, v in naming.items()})) for n in order]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)


def with_cd_matrix(path):
    own = header(CD1_1=-6.0, CD2_2=6.0)
    del own["CDELT1"], own["CDELT2"]
    fits.writeto(path, IQU, own)


LAYOUTS = {
    "pixell": lambda path: enmap.write_fits(str(path), 1e-6 * IQU, extra={"BUNIT": "K"}),
    "hdf5": lambda path: enmap.write_hdf(str(path), IQU, extra={"BUNIT": "uK"}),
    "reversed": lambda path: enmap.write_fits(str(path), IQU[:, ::-1, ::-1], extra={"BUNIT": "uK"}),
    "iau": lambda path: fits.writeto(path, IQU * [[[1]], [[1]], [[-1]]], header(POLCCONV="IAU")),
    "nan": lambda path: fits.writeto(path, np.where(IQU, IQU, np.nan), header()),
    "frequency axis": lambda path: fits.writeto(path, IQU[None], header()),
    "dec first": lambda path: fits.writeto(
        path, np.swapaxes(IQU, 1, 2), renumbered({"1": "2", "2": "1"})
    ),
    "stokes first": lambda path: fits.writeto(
        path, np.moveaxis(IQU, 0, 2), renumbered({"1": "2", "2": "3"})
    ),
    "stokes axis": lambda path: fits.writeto(
        path, IQU[::-1], header(CTYPE3="STOKES", CRVAL3=3, CDELT3=-1, POLCCONV="COSMO")
    ),
    "cd matrix": with_cd_matrix,
    "unnamed images": lambda path: one_each(path, [0, 1, 2]),
    "named images": lambda path: one_each(path, [2, 0, 1], EXTNAME="TQU"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_sky_and_goes_out_on_its_own_grid(tmp_path, layout):
    LAYOUTS[layout](tmp_path / "map")
    sky = read_map(tmp_path / "map")
    np.testing.assert_allclose(grid_of(IQU).take(sky.values, grid_of(sky.values)), IQU)
    assert sky.coord == "C"
    write_map(tmp_path / "out.fits", sky)
    written = enmap.read_map(str(tmp_path / "out.fits"))
    assert wcsutils.equal(written.wcs, (IQU[:, ::-1, ::-1] if layout == "reversed" else IQU).wcs)
    if layout in ("pixell", "reversed", "iau", "nan"):
        np.testing.assert_allclose(written, enmap.read_fits(str(tmp_path / "map")))


def test_a_weighted_map_and_a_frame_that_the_axes_do_not_show(tmp_path):
    weights = enmap.enmap(np.diag([2e12, 1e12, 1e12])[:, :, None, None] * (1 + IQU[0] ** 2), WCS)
    weighted = enmap.map_mul(weights, 1e-6 * IQU)
    enmap.write_map(str(tmp_path / "a_wmap.fits"), weighted, extra={"BUNIT": "K^-1"})
    enmap.write_map(str(tmp_path / "a_weights.fits"), weights, extra={"BUNIT": "K^-2"})
    np.testing.assert_allclose(read_map(tmp_path / "a_wmap.fits").values, IQU)
    write_map(tmp_path / "g.fits", SkyMap(IQU, "G"))
    assert read_map(tmp_path / "g.fits").coord == "G"
    fits.writeto(tmp_path / "e.fits", IQU, header(CTYPE1="ELON-CAR", CTYPE2="ELAT-CAR"))
    assert read_map(tmp_path / "e.fits").coord == "E"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"CRVAL2": -40.0}, "oblique"),
        ({"PC1_2": 0.1}, "oblique"),
        ({"CDELT1": -7.0}, "do not divide 360"),
        ({"CRPIX2": 20.5}, "beyond a pole"),
        ({"CDELT1": -30.0}, "more than once"),
        ({"CTYPE1": "RA---CEA", "CTYPE2": "DEC--CEA"}, "projection CEA"),
        ({"BUNIT": ""}, "`units`"),
    ],
)
def test_other_grids_are_refused_by_name(tmp_path, keys, words):
    fits.writeto(tmp_path / "map.fits", IQU, header(**keys))
    with pytest.raises(EbleakError, match=words):
        read_map(tmp_path / "map.fits")
