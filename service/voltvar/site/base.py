"""What every section of a site file is made of."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


class Section(BaseModel):
    """A part of the site file. An unknown key is a mistake: a misspelt setting must not pass unnoticed."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _printable(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError("must be printable text that neither starts nor ends with a space")
    return text


def _one_topic(text: str) -> str:
    if "+" in text or "#" in text or not text.isprintable():
        raise ValueError("must name one topic, without the wildcards + and #")
    return text


Name = Annotated[str, Field(min_length=1, max_length=80), AfterValidator(_printable)]
Topic = Annotated[str, Field(min_length=1, max_length=500), AfterValidator(_one_topic)]
Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9._:%-]{1,253}$")]
Port = Annotated[int, Field(ge=1, le=65535)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
VoltagePct = Annotated[float, Field(ge=50, le=150)]
