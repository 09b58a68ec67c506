"""The shapes of requests and answers, as OpenAPI shows them."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from fressdet.pipeline.options import SMALLEST_TILE, Options, parse_list, parse_range
from fressdet.pipeline.tiling import DEFAULT_TILE


class ImageQuery(BaseModel):
    model_config = ConfigDict(extra="forbid")  # a misspelt option must not pass in silence

    show: str | None = Field(None, description="The one or three bands that a picture shows.", examples=["5,3,2"])
    axes: Literal["band,row,col", "row,col,band", "band,col,row"] | None = Field(None, description="Of a .npy.")
    crs: str | None = Field(
        None, pattern=r"^[A-Za-z]+:[0-9]{1,9}$", description="In place of the file's own.", examples=["EPSG:32633"]
    )


class DetectQuery(ImageQuery):
    conf: float | None = Field(None, ge=0, le=1, description="The lowest score to keep. Default: the model's own.")
    iou: float | None = Field(None, ge=0, le=1, description="Boxes that overlap by more are one object.")
    bands: str | None = Field(None, description="Bands to read, by number from 1 or by name.", examples=["3,2,1,4"])
    classes: str | None = Field(None, description="Classes to keep.", examples=["car,bus"])
    tile: int | None = Field(None, ge=SMALLEST_TILE, le=2 * DEFAULT_TILE, description="The longest side run at once.")
    overlap: int | None = Field(None, ge=0, description="The least that tiles share, in pixels.")
    rescale: str | None = Field(None, description="Values to map onto the model's range.", examples=["0,10000"])
    resample: bool = Field(False, description="Resample to the model's ground resolution.")
    pixel_coords: bool = Field(False, description="Answer in pixels, not WGS 84.")
    format: Literal["geojson", "png"] = Field("geojson", description="png draws the boxes on the image.")

    def options(self) -> Options:
        lists = parse_list(self.bands), parse_list(self.classes)
        return Options(
            self.conf,
            self.iou,
            *lists,
            self.tile,
            self.overlap,
            parse_range(self.rescale),
            self.resample,
            self.axes,
            self.crs,
        )


class ErrorDetail(BaseModel):
    code: str = Field(examples=["too_large"])
    message: str = Field(examples=["the upload is over the limit of 1024 MB; send it in parts"])


class ErrorResponse(BaseModel):
    error: ErrorDetail


class Status(BaseModel):
    status: str = Field(examples=["ok"])


class Limits(BaseModel):
    max_upload_mb: float
    max_megapixels: float
    max_bands: int
    max_queue: int
    timeout: float


class ModelInfo(BaseModel):
    name: str = Field(examples=["ships"])
    description: str
    backend: str = Field(examples=["native ops (avx512)"])
    bands: list[str] = Field(examples=[["grey"]])
    classes: list[str] = Field(examples=[["ship"]])
    colours: list[str] = Field(description="Of each class, in pictures.")
    confidence: float
    iou: float
    resolution: float | None = Field(description="Metres a pixel in training.")
    limits: Limits


class BoxProperties(BaseModel):
    class_: str = Field(alias="class", examples=["ship"])
    class_id: int
    score: float = Field(examples=[0.87])
    length_m: float | None = None
    width_m: float | None = None
    bearing: float | None = Field(None, description="Of the long side: degrees clockwise from true north, 0 to 180.")
    pixel_x: float
    pixel_y: float
    pixel_length: float
    pixel_width: float
    pixel_angle: float = Field(description="Radians from +x (right) toward +y (down).")


class Geometry(BaseModel):
    type: Literal["Polygon", "MultiPolygon"] = Field(description="A box across the antimeridian is cut in two.")
    coordinates: list[list[list[float]]] | list[list[list[list[float]]]] = Field(
        examples=[[[[10, 10], [50, 10], [50, 20], [10, 20], [10, 10]]]]
    )


class Feature(BaseModel):
    type: Literal["Feature"]
    properties: BoxProperties
    geometry: Geometry


class ImageInfo(BaseModel):
    width: int
    height: int
    bands: list[str] = Field(description="The name of each stored band, or an empty string.")


class FeatureCollection(BaseModel):
    type: Literal["FeatureCollection"]
    coordinate_system: Literal["WGS 84", "pixels"]
    warnings: list[str]
    image: ImageInfo
    timings_ms: dict[str, float] = Field(examples=[{"upload": 4.0, "queue": 0.1, "detect": 120.0}])
    features: list[Feature]
