"""How a fit was asked for, so that its report can spell out another fit of the same table."""

import dataclasses
import shlex


@dataclasses.dataclass(frozen=True)
class Origin:
    """`options` are those that say how to read the table: flags, or else Python keywords."""

    options: tuple[str, ...] = ()
    source: str | None = None  # the file that the command read, if the command made the fit
    out: str = "run"

    def command(self, suffix: str, **settings: object) -> str:
        """A fit with these `settings`. The command's has `suffix` added to its folder's name."""
        if self.source is None:
            keywords = [f"{name}={value!r}" for name, value in settings.items()]
            is_grouped = any(option.startswith("by=") for option in self.options)
            function = "fit_groups" if is_grouped else "fit"
            return f"jc.{function}({', '.join(['frame', *self.options, *keywords])})"
        flags = [x for name, value in settings.items() for x in (as_flag(name), str(value))]
        out = ["--out", f"{self.out}-{suffix}"]
        return shlex.join(["jaxcopula", "fit", self.source, *self.options, *flags, *out])


def as_flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
