"""What the gateway tells the launcher about a worker that it wants."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self


@dataclass(frozen=True)
class Order:
    #: The gateway's number for the worker, which the launcher's events repeat.
    id: int
    socket: Path
    #: The hash of the secret that the gateway sends with each request.
    secret_sha256: str
    #: Whether the wiki has another worker already.
    is_extra: bool
    #: The text of the `id` file in the folder that the worker is meant for.
    folder_id: str
    is_an_excerpt: bool
    slug: str
    folder: Path
    #: The folder of the gateway's index of the wiki, which the worker may read.
    index: Path
    platform_url: str
    has_mail: bool
    #: Preferences that a wiki starts with, and that its owners may change.
    defaults: dict[str, str]
    #: More tags that pages may have, in the form of `RENDERER_HTML_ALLOWLIST`.
    html_allowlist: str
    #: The limits to set, by their names in the `resource` module.
    resource_limits: dict[str, int]
    #: A seccomp filter, as the kernel reads it.
    call_filter: bytes
    #: The descriptor of a Landlock ruleset, or `None` on a system that has no Landlock.
    ruleset: int | None

    @classmethod
    def read(cls, command: dict[str, Any], ruleset: int | None) -> Self:
        wiki = command["wiki"]
        platform = command["platform"]
        defaults = {
            "SITE_NAME": wiki["name"],
            "SITE_LOGO": platform["site_logo"],
            "SITE_ICON": platform["site_icon"],
        }
        return cls(
            id=command["fork"],
            socket=Path(command["socket"]),
            secret_sha256=command["secret_sha256"],
            is_extra=command["is_extra"],
            folder_id=wiki["id"],
            is_an_excerpt=wiki["is_an_excerpt"],
            slug=wiki["slug"],
            folder=Path(wiki["folder"]),
            index=Path(wiki["index"]),
            platform_url=platform["platform_url"],
            has_mail=platform["has_mail"],
            defaults={name: value for name, value in defaults.items() if value},
            html_allowlist=platform["html_allowlist"],
            resource_limits=platform["resource_limits"],
            call_filter=bytes.fromhex(platform["call_filter"]),
            ruleset=ruleset,
        )
