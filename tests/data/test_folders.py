import numpy as np
import pytest
import tifffile
from PIL import Image

from amrf_torch.data import load_image_list, load_images, read_array

RAMP = np.arange(48, dtype=np.uint8).reshape(6, 8) * 5


def test_every_mode_gives_the_same_picture_and_strays_are_skipped(tmp_path):
    grey, deep = Image.fromarray(RAMP), Image.fromarray(RAMP.astype(np.uint16) * 257)
    for mode in ("L", "P", "RGB", "RGBA", "LA"):
        grey.convert(mode).save(tmp_path / f"é {mode}.PNG")
    for suffix in ("png", "tif", "pgm"):
        deep.save(tmp_path / f"deep.{suffix}")
    Image.fromarray(RAMP / np.float32(255)).save(tmp_path / "float.tiff")
    grey.save(tmp_path / "subject01.happy", format="GIF")
    grey.save(tmp_path / ".thumbnail.png")
    (tmp_path / "notes.txt").write_text("P2 is not a picture")
    (tmp_path / "broken.png").write_text("nor is this")
    np.testing.assert_allclose(load_images(tmp_path), [RAMP / 255] * 10, atol=1e-6)
    colour = load_images(tmp_path, colour=True)
    np.testing.assert_allclose(colour, [[RAMP / 255] * 3] * 10, atol=1e-6)


@pytest.mark.parametrize("suffix", ["png", "pgm", "tif"])
def test_a_dark_16_bit_image_stays_dark(tmp_path, suffix):
    Image.fromarray(RAMP.astype(np.uint16)).save(path := tmp_path / f"dark.{suffix}")
    np.testing.assert_allclose(load_images(path), [RAMP / 65535], 1e-6)


def test_transparency_shows_white(tmp_path):
    Image.new("RGBA", (2, 2), (0, 0, 0, 51)).save(tmp_path / "ink.png")
    np.testing.assert_allclose(load_images(tmp_path), 0.8, 1e-6)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_turned_photograph_is_upright(tmp_path, suffix):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(RAMP).save(tmp_path / f"turned.{suffix}", exif=exif)
    np.testing.assert_allclose(load_images(tmp_path), [np.rot90(RAMP, -1) / 255], 1e-6)


def test_mixed_sizes_are_cropped_to_the_most_frequent_without_stretching(tmp_path):
    for name, pixels in {"a": np.pad(RAMP, ((0, 0), (5, 5))), "b": RAMP, "c": RAMP}.items():
        Image.fromarray(pixels).save(tmp_path / f"{name}.png")
    np.testing.assert_allclose(load_images(tmp_path), [RAMP / 255] * 3, atol=1e-6)
    assert load_images(tmp_path, size=4, count=2).shape == (2, 4, 4)
    assert [i.shape for i in load_image_list(tmp_path, split="test")] == [(6, 18), (6, 8), (6, 8)]


def test_subfolders_name_the_splits(tmp_path):
    for shade, split in enumerate(("train", "val", "test")):
        (tmp_path / split / "class").mkdir(parents=True)
        Image.new("L", (1, 1), shade).save(tmp_path / split / "class" / "a.png")
    assert round(load_images(tmp_path, split="val").item() * 255) == 1
    assert len(load_images(tmp_path, split="all")) == 3


def test_empty_folders_and_truncated_images_are_named(tmp_path):
    with pytest.raises(ValueError, match="no images"):
        load_images(tmp_path)
    Image.fromarray(RAMP).save(path := tmp_path / "cut.bmp")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="cut.bmp"):
        load_images(tmp_path)


UNIT, DEEP = RAMP / 255, RAMP.astype(np.uint16) * 257


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        (UNIT, {}),
        (UNIT.astype("f2"), {}),
        (UNIT.astype("f4"), {"byteorder": ">", "compression": "zlib"}),
        (RAMP.astype("i4"), {"bigtiff": True}),
        (np.stack([UNIT] * 3, -1), {"photometric": "rgb"}),
        (np.stack([DEEP] * 3), {"photometric": "rgb", "planarconfig": "separate"}),
        (np.stack([0 * DEEP] * 3 + [~DEEP], -1), {"photometric": "rgb", "extrasamples": [2]}),
        (~DEEP, {"photometric": "miniswhite"}),
        (~RAMP, {"photometric": "miniswhite"}),
        (np.rot90(UNIT), {"extratags": [(274, "H", 1, 6)]}),
    ],
)
def test_every_tiff_gives_the_same_picture(tmp_path, caplog, stored, options):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    np.testing.assert_allclose(load_images(tmp_path), [UNIT], atol=5e-4)
    assert not caplog.text


@pytest.mark.parametrize("stored", [DEEP, UNIT.astype("f4")])
def test_lzw_needs_no_extra(tmp_path, stored):
    Image.fromarray(stored).save(tmp_path / "a.tif", compression="tiff_lzw")
    np.testing.assert_allclose(load_images(tmp_path), [UNIT], atol=1e-6)


@pytest.mark.parametrize("pages", [[RAMP, RAMP // 5], [RAMP * 1.0, RAMP // 5 * 1.0]])
def test_pages_are_images_on_one_scale_and_thumbnails_are_not(tmp_path, pages):
    with tifffile.TiffWriter(path := tmp_path / "stack.tif") as file:
        file.write(np.stack(pages))
        file.write(RAMP[::2, ::2], subfiletype=1)
    np.testing.assert_allclose(load_images(path), np.stack(pages) / 255, atol=1e-6)
    np.testing.assert_array_equal(read_array(path), pages)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"truncate": True}, "BigTIFF"), ({"planarconfig": "separate"}, "has 5 channels")],
)
def test_a_stack_in_one_page_is_not_cut_to_its_first_image(tmp_path, options, message):
    tifffile.imwrite(tmp_path / "a.tif", [RAMP] * 5, photometric="minisblack", **options)
    with pytest.raises(ValueError, match=message):
        load_images(tmp_path)


def test_a_dim_float_image_takes_the_scale_of_its_folder(tmp_path):
    for name, stored in {"a": RAMP / 10, "b": RAMP / 1}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", stored)
    np.testing.assert_allclose(load_images(tmp_path, count=1), [UNIT / 10], atol=1e-6)


def test_splits_in_any_case_and_a_warning_for_all_that_is_skipped(tmp_path, caplog):
    names = ["Train/a.png", "Validation/a.png", "TEST/a.png", "TEST/run/grid.png", "loose.png"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.fromarray(RAMP).save(tmp_path / name)
    for name in ("TEST/run/study.pt", "TEST/b.heic", "notes.txt"):
        (tmp_path / name).touch()
    assert [len(load_images(tmp_path, split=s)) for s in ("val", "test", "all")] == [1, 1, 3]
    assert all(word in caplog.text for word in ("b.heic", "loose.png", "results of an evaluation"))
    assert "notes.txt" not in caplog.text


def test_linked_folders_are_followed_once(tmp_path):
    for name in ("data", "elsewhere"):
        (tmp_path / name).mkdir()
    Image.fromarray(RAMP).save(tmp_path / "elsewhere" / "a.png")
    (tmp_path / "data" / "link").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "data" / "loop").symlink_to(tmp_path / "data")
    assert len(load_images(tmp_path / "data")) == 1
