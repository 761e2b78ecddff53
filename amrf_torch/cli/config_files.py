"""Reading `--config` files in the encodings that editors save."""

import locale
import logging
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser, Namespace

from amrf_torch.data.text import CODE_PAGE, decode

_log = logging.getLogger(__name__)


class Parser(ArgumentParser):
    """Takes a config's encoding from the file, where its parent takes the locale's."""

    def parse_path(self, path: Any, *arguments: Any, **options: Any) -> Namespace:
        if not Path(path).is_file():  # a pipe can be read only once
            return super().parse_path(path, *arguments, **options)
        data = Path(path).read_bytes()
        text, encoding = decode(data)
        if encoding == CODE_PAGE:
            _log.warning(
                "%s is not UTF-8, and was read as Windows-1252. If names come out wrong, save it "
                "as UTF-8.",
                path,
            )
        if not text.strip():
            raise ValueError(f"{path} is empty; expected options in YAML")
        try:
            # Only the parent resolves the paths of nested configs against this one's folder.
            if text == data.decode(locale.getpreferredencoding(False), errors="replace"):
                return super().parse_path(path, *arguments, **options)
            return self.parse_string(text, Path(path).name, *arguments, **options)
        except ArgumentError as error:
            raise ArgumentError(None, f"{path}: {error}") from error
