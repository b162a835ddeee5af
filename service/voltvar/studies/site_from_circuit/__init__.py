"""Writing a site file from an OpenDSS circuit."""

from voltvar.studies.site_from_circuit._builder import Entry, Generated, generate_site
from voltvar.studies.site_from_circuit._on_a_link import LinkProtocol, on_a_link
from voltvar.studies.site_from_circuit._text import site_text

__all__ = ["Entry", "Generated", "LinkProtocol", "generate_site", "on_a_link", "site_text"]
