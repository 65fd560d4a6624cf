"""Hooks for MkDocs: new pages join the navigation, and links to the examples work on the site too."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    sections = {
        title: pages for entry in config.nav if isinstance(entry, dict) for title, pages in entry.items()
    }
    listed = {"index.md", *(page for pages in sections.values() for page in pages)}
    for page in sorted({file.src_uri for file in files.documentation_pages()} - listed):
        sections["Guides" if page.startswith("guides/") else "Topics"].append(page)
    for path in (ROOT / "examples").iterdir():
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("../examples/", "examples/")
