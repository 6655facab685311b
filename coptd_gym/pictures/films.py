"""Writing frames to a GIF or a video."""

import contextlib
import importlib.util
import itertools
import tempfile
from collections.abc import Iterable
from pathlib import Path

from coptd_gym._core import storage
from coptd_gym._core.checks import Array, fits_in_memory

FILM_SUFFIXES = (".gif", ".mp4")
_BYTES_PER_FRAME = 10**6


def write_film(path: Path, frames: Iterable[Array], count: int, fps: int) -> None:
    """It checks what it needs before it asks for the first of the `count` frames."""
    if path.suffix.lower() == ".gif":
        fits_in_memory(f"A GIF of {count:,} frames", count * _BYTES_PER_FRAME, "Raise --every.")
        _write_gif(path, frames, fps)
    elif importlib.util.find_spec("imageio_ffmpeg") is None:
        raise ValueError(
            f'Writing {path.name} needs a video encoder. Run pip install "coptd-gym[video]", or '
            "name a .gif file."
        )
    else:
        _write_video(path, frames, fps)


def _write_gif(path: Path, frames: Iterable[Array], fps: int) -> None:
    from PIL import Image

    first, *rest = (
        Image.fromarray(frame).quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        for frame in frames
    )
    with storage.atomic_write(path) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=1000 // fps, loop=0)


def _write_video(path: Path, frames: Iterable[Array], fps: int) -> None:
    import imageio_ffmpeg

    frames = iter(frames)
    first = next(frames)
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "film.mp4")
        with contextlib.closing(
            imageio_ffmpeg.write_frames(str(draft), first.shape[1::-1], fps=fps)
        ) as writer:
            writer.send(None)
            count = sum(
                1 for frame in itertools.chain([first], frames) if writer.send(frame) is None
            )
        try:  # The encoder's own failure raises nothing, so its work is read back.
            written = imageio_ffmpeg.count_frames_and_secs(str(draft))[0]
        except RuntimeError:
            written = 0
        if written != count:
            raise OSError(
                f"The video encoder wrote {written} of {count} frames, so {path} was left as it "
                f"was. Check that there is room on the disk that holds {folder}."
            )
        with storage.atomic_write(path) as file:
            file.write(draft.read_bytes())
