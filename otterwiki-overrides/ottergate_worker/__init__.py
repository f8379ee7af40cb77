"""Runs Otterwiki for Ottergate, from the outside: no module of Otterwiki is changed.

This is the contract between the gateway and a worker. A header's name begins with `X-Ottergate-`
unless it is given in full, and a flag counts by being present.

| Request header | Meaning |
|---|---|
| `Secret` | Proves that the gateway sent the request. |
| `Ping` | Flag: answer 200 and do nothing else. |
| `Changed-Since` | Only tell the plugins what changed since this commit (empty: since the start). |
| `X-Otterwiki-Name`, `-Email`, `-Permissions` | Who is asking, in UTF-8, and their rights. |
| `Host`, `X-Forwarded-Proto`, `-For` | The wiki's origin, and the client's address. |
| `Prefix` | The path that the wiki is served under, if it has one. |
| `User`, `Anonymous` | The id of the person's account, or a flag that they have none. |
| `May-Write` | Flag: the gateway holds the write lock, and will judge what changes. |
| `Indexed` | Flag: the index is up to date, and may be read. |
| `Hides-Addresses` | Flag: leave email addresses out of commits. |
| `Proposes` | Flag: what this person saves goes to review. |
| `Protection` | `reading`, `writing`, `elsewhere` or `shared`, if the wiki has rules or links. |
| `Publishes-To` | Who reads a page that has no rule, for an owner's form that can publish. |
| `Notice` | A message to flash after a merged save, percent-encoded. |
| `Recent` | The pages that this browser saw last, percent-encoded and separated by bars. |
| `Name-Mark` | What to write in place of the person's name, in a page that may be cached. |

| Response header | Meaning |
|---|---|
| `Shareable` | The page may be cached. The value lists what its render read (`reads.py`). |
| `Visited` | The page that was shown, percent-encoded. |
| `Sources` | The scripts, forms and frames that the page's policy allows (`policy.py`). |
| `File` | Flag: the body is a file, so its links are not to be given the prefix. |
| `Renamed`, `Mend-Links` | `old=new` for a renamed page, and a flag to update the links to it. |
| `Error`, `Hint` | The words for the gateway's error page, percent-encoded. |

| View of the index (`proxy/search/index/schema.sql`) | Has a row for |
|---|---|
| `worker_head (commit_id)` | The commit that is indexed. |
| `worker_files (file, commit_id)` | Each file, with the commit that last changed it. |
| `worker_symlinks (file)` | Each file that is a symlink. |
| `worker_pages (file, is_link, top, headings)` | Each `.md` file, with what listings show of it. |
| `worker_texts (file, folded)` | Each `.md` file, with its name and text folded for search. |
| `worker_changes (file, number, commit_id, is_removal)` | Each change of a file by a commit. |

The gateway builds each worker's sandbox, and `sandbox.py` only enters it. The launcher's greeting
lists Python's `libraries`, which the gateway lets workers read and run.

| Part of an order | What the worker does with it, before it opens any file of the wiki |
|---|---|
| `resource_limits` | Sets each limit, unless the system refuses it. |
| `call_filter` | Installs this seccomp filter, which is sent in hexadecimal, if the kernel can. |
| A descriptor, if `has_ruleset` | Enters this Landlock ruleset and closes it, or does not start. |

The gateway and the launcher have a conversation of their own, which `launcher.py` describes.
"""
