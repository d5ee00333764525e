"""Parsing and normalising paths and URLs, and removing their credentials. Nothing here opens a file."""

import os
import re
from dataclasses import dataclass, replace
from urllib.parse import quote, unquote

from revmax_spark.text import without_credentials

_OPEN_PARAMETERS = {
    *("endpoint_override", "scheme", "region", "allow_bucket_creation", "allow_bucket_deletion", "allow_delayed_open"),
    *("smart_defaults", "tls_ca_file_path", "tls_ca_dir_path", "tls_verify_certificates"),
    *("location", "project_id", "retry_limit_seconds"),
    *("blob_storage_authority", "dfs_storage_authority", "enable_tls", "credential_kind", "background_writes"),
    *("replication", "buffer_size", "default_block_size", "user"),
}
"""PyArrow's URL parameters for S3, Google, Azure and HDFS that hold no secret. Any other may be a credential."""
_OPEN_USER = re.compile(r"((?:abfss?|hdfs|viewfs)://[^:@/]+|(?:gs|gcs)://anonymous)(?::[^@]*)?@")
"""Matches a name before a URL's @ that is no secret: Azure's container or account, Hadoop's user, or `anonymous`."""
_ONE_SLASH = re.compile(r"^(hdfs|viewfs):/(?!/)")


def is_url(text: str) -> bool:
    return "://" in text


def is_absolute(text: str) -> bool:
    """Tell whether the text is a URL or an absolute path, so that it does not depend on the current folder."""
    return is_url(in_pyarrows_spelling(text)) or text.startswith(("dbfs:", "file:", "~")) or os.path.isabs(text)


def in_pyarrows_spelling(text: str) -> str:
    """Rewrite a Hadoop or Databricks path, such as s3a://bucket or dbfs:/folder, into one that PyArrow can open."""
    if text.startswith("dbfs:/"):
        path = text.removeprefix("dbfs:")
        return path if path.startswith("/Volumes/") else f"/dbfs{path}"
    if text.startswith("file:"):
        return re.sub(r"^file:(//localhost/)?/*", "file:///", text)
    return re.sub(r"^s3a://", "s3://", _ONE_SLASH.sub(r"\1:///", text))


@dataclass(frozen=True, repr=False)
class Url:
    """A URL in three parts: s3://user@bucket/a?b=1 has `origin` s3://user@bucket, `path` /a and `query` b=1."""

    origin: str
    path: str
    query: str

    @classmethod
    def of(cls, text: str) -> "Url":
        base, _, query = text.partition("?")
        scheme, _, rest = base.partition("://")
        authority, slash, path = rest.partition("/")
        return cls(f"{scheme}://{authority}", slash + path, query)

    @property
    def text(self) -> str:
        return self.origin + self.path + (f"?{self.query}" if self.query else "")

    @property
    def parent(self) -> "Url":
        return replace(self, path=self.path.rstrip("/").rpartition("/")[0])

    def joined(self, names: tuple[str, ...]) -> "Url":
        return replace(self, path="/".join([self.path.rstrip("/"), *(quote(name, safe="=,") for name in names)]))

    @property
    def address(self) -> str:
        pairs = [pair.partition("=") for pair in self.query.split("&")]
        names = {name for name, _, _ in pairs}
        # On its own, a client id names an Azure managed identity. Beside a secret it is half of a credential.
        kept = _OPEN_PARAMETERS | (set() if "client_secret" in names else {"client_id"})
        query = "&".join(f"{name}={value}" for name, _, value in pairs if name in kept and "@" not in unquote(value))
        if user := _OPEN_USER.match(self.origin):
            place = f"{user[1]}@{self.origin.rpartition('@')[2]}{self.path}"
        else:
            place = without_credentials(self.text)
        return place + (f"?{query}" if query else "")
