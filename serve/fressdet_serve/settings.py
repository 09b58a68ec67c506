"""The service's settings. Each is a flag, and a variable with the prefix FRESSDET_."""

from pydantic import Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="FRESSDET_", env_ignore_empty=True, frozen=True)

    model: str
    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    device: str | None = None
    precision: str | None = None
    threads: int | None = Field(None, ge=1)
    api_key: SecretStr | None = None
    cors_origins: str = ""
    max_queue: int = Field(64, ge=1)
    max_upload_mb: float = Field(1024, gt=0)
    max_megapixels: float = Field(500, gt=0)
    max_bands: int = Field(1024, ge=1)
    timeout: float = Field(600, gt=0)
    max_kept_mb: float = Field(2048, ge=0)
    keep_seconds: float = Field(900, gt=0)

    @property
    def max_upload_bytes(self) -> int:
        return int(self.max_upload_mb * 1_000_000)
