"""Writing a site file from an OpenDSS circuit."""

from voltvar.studies.site_from_circuit._builder import Entry, Generated, generate_site
from voltvar.studies.site_from_circuit._text import site_text

__all__ = ["Entry", "Generated", "generate_site", "site_text"]
