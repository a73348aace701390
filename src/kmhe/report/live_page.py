"""The page of `kmhe connect`. It is empty until its script has fetched status.json."""

from kmhe.report.rendering import read_asset, render


def live_page() -> str:
    return render("live.html.jinja", [read_asset("live.js")])
