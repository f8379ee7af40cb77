"""An HTTP client that keeps cookies, and says what a browser would."""

import ssl
from urllib.parse import urljoin

import httpx
from bs4 import BeautifulSoup

NAVIGATION = {"Accept": "text/html", "Sec-Fetch-Mode": "navigate"}
SAME_ORIGIN = {"Sec-Fetch-Site": "same-origin"}
# Loading the system's roots for each client would take longer than most tests.
NO_ROOTS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


class Visitor(httpx.Client):
    def __init__(self, url, verify=NO_ROOTS, **options):
        super().__init__(base_url=url, timeout=120, trust_env=False, verify=verify, **options)

    def open(self, url):
        return self.get(url, headers=NAVIGATION, follow_redirects=True)

    def send_form(self, url, /, follow=False, files=None, **fields):
        headers = NAVIGATION | SAME_ORIGIN
        return self.post(url, data=fields, files=files, headers=headers, follow_redirects=follow)

    def submit(self, page, /, selector="form", follow=True, **fields):
        form = html(page).select_one(selector)
        assert form, f"no {selector} in {page.text}"
        action = urljoin(str(page.url), form.get("action", ""))
        return self.send_form(action, follow, **form_fields(form) | fields)

    def sign_in(self, email):
        self.submit(
            self.open(f"/auth/login?return_to={self.base_url.path.rstrip('/')}/auth/me"),
            email=email,
        )
        assert self.me()["user"]["email"] == email.lower()
        return self

    def me(self, origin=""):
        return self.get(f"{origin}/auth/me").json()

    def save(self, page, content, message="Edit"):
        return self.send_form(f"/{page}/save", content=content, commit=message)

    def edit(self, page, **choice):
        """Opens the editor. With `draft`, says what to do with the one that there is."""
        opened = self.send_form(f"/{page}?edit", **choice) if choice else self.open(f"/{page}?edit")
        return Editor(self, opened)

    def upload(self, page, name, content):
        return self.send_form(f"/{page}/attachments", files={"file": (name, content)})

    def session_token(self, host=None):
        host = host or self.base_url.host
        (token,) = [
            cookie.value
            for cookie in self.cookies.jar
            if cookie.name.endswith("ottergate_session")
            and cookie.path.rstrip("/") == self.base_url.path.rstrip("/")
            and cookie.domain in (host, f"{host}.local")
        ]
        return token

    def cookie(self):
        return f"ottergate_session={self.session_token()}"


class Editor:
    def __init__(self, visitor, page):
        self.visitor, self.page = visitor, page
        self.text = html(page).select_one("#content_editor").text
        self.revision = form_fields(html(page).select_one("#saveform"))["revision"]

    def save(self, text, follow=False):
        return self.visitor.submit(self.page, "#saveform", follow, content=text, commit="Edit")


def is_allowed(answer, refusal):
    """Whether the status is 200. Any other must be `refusal`, or a fault would pass for one."""
    assert answer.status_code in (200, refusal), answer.text
    return answer.status_code == 200


def html(response):
    return BeautifulSoup(response.text, "html.parser")


def form_fields(form):
    """What a browser would send, were the form's first button pressed."""
    fields = {}
    for field in form.select("input[name]:not([disabled]), textarea[name], select[name]"):
        if field.name == "textarea":
            fields[field["name"]] = field.text.removeprefix("\n")
        elif field.name == "select":
            option = field.select_one("option[selected]") or field.select_one("option")
            fields[field["name"]] = option.get("value", option.text) if option else ""
        elif field.get("type") not in ("checkbox", "radio", "file") or field.has_attr("checked"):
            fields[field["name"]] = field.get("value", "")
    return fields
