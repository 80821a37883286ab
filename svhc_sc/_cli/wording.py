"""The package's messages are written for Python. This puts them into the command's terms."""

from __future__ import annotations

import io
import re
import sys
from collections.abc import Iterable

_PHRASES = {
    "Run `sc.pp.normalize_total` and `sc.pp.log1p` first.": "Pass --normalize.",
    "Run `sc.pp.log1p` first.": "Pass --normalize, or take logarithms first.",
    "Bring the counts to one depth with `sc.pp.downsample_counts`, then normalise, score and test "
    "again.": "Downsample the counts to one depth, and run this again.",
    "`sc.pp.regress_out` does": "Regressing them out does",
    "Load it with `adata.to_memory()`": "Leave out --backed",
    "load it with `adata.to_memory()`": "leave out --backed",
    "or `adata.to_memory()`": "or leave out --backed",
    " (`adata.X = adata.X.tocsr()`)": "",
    "run on `adata.raw.to_adata()`": "save .raw as a file of its own",
    "Run on `adata.raw.to_adata()`": "Save .raw as a file of its own, and read that",
    "convert it with `astype(float)`": "write NA for any text in it",
    " To make them unique, call `.var_names_make_unique`.": "",
    " To make them unique, call `.obs_names_make_unique`.": "",
    " Pass a larger `figsize`, or fewer rows.": "",
    " Pass a taller `figsize`.": "",
    "`sv.tl.svhc`": "`svhc-sc run`",
    "`sv.tl.modules`": "`svhc-sc modules`",
    "`mask_var=None`": "--all-genes",
    "mask_var=None": "--all-genes",
    "`.obs`. It has: none.": "the sample annotations. There are none: pass a sheet with --samples.",
    "rows of `.obs`": "samples",
    "row of `.obs`": "sample",
    "`.obs`": "the sample annotations",
    "`.var`": "the gene annotations",
    "`.layers`": "the layers",
    "`.raw`": ".raw",
}
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_TOKEN = re.compile(
    "|".join(
        [
            *map(re.escape, _PHRASES),
            r"`(?P<option>\w+)`",
            rf"(?<![\w/\\])(?P<name>\w+)=(?P<value>{_QUOTED}|True|-?[\d.]*\d(?:e-\d+)?)",
            rf"`adata\.\w+\[(?P<column>{_QUOTED})\]`",
            rf"set `adata\.\w+\[{_QUOTED}\] = (?P<code>[^`]*)`",
            rf"(?<!\w){_QUOTED}",  # the user's own text stays
            r"(?<![\w/\\.-])(?P<cell>[Cc]ell)(?=(s|'s|s')?(?:[ ,:;)]|\.?$|\. ))",
        ]
    )
)


class Voice:
    def __init__(self, options: Iterable[str]) -> None:
        """`options` are the names of those that have a flag."""
        self.flags = {name: f"--{name.replace('_', '-')}" for name in options}
        self.has_samples = False  # and not cells
        self._said: set[str] = set()

    def reword(self, message: str) -> str:
        if self.has_samples:
            message = message.replace("cells or samples", "samples")
        return _TOKEN.sub(self._replace, message)

    def say(self, kind: str, message: object) -> None:
        text = " ".join(self.reword(str(message)).split()) or type(message).__name__
        if text not in self._said:  # each step may find the same fault
            self._said.add(text)
            print(f"svhc-sc: {kind}: {text}", file=sys.stderr, flush=True)

    def _replace(self, token: re.Match[str]) -> str:
        if token["option"]:
            return self.flags.get(token["option"], token[0])
        if token["name"] in self.flags:
            value = re.sub(r"^'(\w[\w.-]*)'$", r"\1", token["value"])
            return self.flags[token["name"]] + f" {value}" * (value != "True")
        if token["column"]:
            return f"The column {token['column']}"
        if token["code"]:
            return "write TRUE there, and FALSE for the others"
        if token["cell"] and self.has_samples:
            return "Sample" if token["cell"] == "Cell" else "sample"
        return _PHRASES.get(token[0], token[0])


class Log(io.StringIO):
    """Takes the place of scanpy's log file."""

    def __init__(self, voice: Voice) -> None:
        super().__init__()
        self._voice = voice

    def write(self, text: str) -> int:
        if text.startswith("WARNING: "):
            self._voice.say("warning", text.removeprefix("WARNING: "))
        else:
            print(self._voice.reword(text), end="", file=sys.stderr, flush=True)
        return len(text)
