"""Check that every link and picture in a built site leads to a file, and to an anchor in it: `check_links.py SITE`."""

import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    """The anchors and the links of one file."""

    def __init__(self, path):
        super().__init__()
        self.anchors = {""}
        self.links = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        """Note what a tag defines and refers to."""
        self.anchors |= {value for name, value in attributes if name == "id"}
        self.links += [urlsplit(value) for name, value in attributes if name in ("href", "src")]


def broken_links(site):
    """Yield a line for each link within the site that leads nowhere."""
    pages = {path.resolve(): Page(path) for path in site.rglob("*.html")}
    for path, page in pages.items():
        for link in (link for link in page.links if not link.scheme):
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            if not target.exists() or (target in pages and unquote(link.fragment) not in pages[target].anchors):
                yield f"{path}: {link.geturl()}"


if __name__ == "__main__":
    site = Path(sys.argv[1])
    sys.exit("\n".join(broken_links(site)) or None if (site / "index.html").exists() else f"{site} holds no site")
