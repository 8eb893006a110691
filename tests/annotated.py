"""Boxes, written out in each format of annotation. A box is (label, x0, y0, x1, y1), on the edges of pixels."""

import json
import shutil
from pathlib import Path

from PIL import Image

FORMATS = ("coco", "yolo", "voc", "labelme")


def write(kind, folder, boxes_by_picture):
    folder = Path(folder)
    (folder / "images").mkdir(parents=True)
    scenes = [
        (Path(shutil.copy(picture, folder / "images")), Image.open(picture).size, boxes)
        for picture, boxes in boxes_by_picture.items()
    ]
    labels = sorted({label for *_, boxes in scenes for label, *_ in boxes})
    for name, text in globals()[kind](scenes, labels):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text, "utf-8")


def coco(scenes, labels):
    things = [
        {"image_id": 70 + n, "category_id": 5 + labels.index(label), "bbox": [x0, y0, x1 - x0, y1 - y0], "iscrowd": 0}
        for n, (*_, boxes) in enumerate(scenes)
        for label, x0, y0, x1, y1 in boxes
    ]
    content = {
        "info": {},
        "images": [
            {"id": 70 + n, "file_name": path.name, "width": width, "height": height}
            for n, (path, (width, height), _) in enumerate(scenes)
        ],
        "categories": [{"id": 5 + n, "name": label} for n, label in enumerate(labels)],
        "annotations": [
            each | {"id": n, "area": each["bbox"][2] * each["bbox"][3]} for n, each in enumerate(things, 1)
        ],
    }
    yield "annotations/instances.json", json.dumps(content)


def yolo(scenes, labels):
    yield "data.yaml", f"names: {json.dumps(labels)}"
    for path, (w, h), boxes in scenes:
        rows = [
            f"{labels.index(label)} {(x0 + x1) / 2 / w} {(y0 + y1) / 2 / h} {(x1 - x0) / w} {(y1 - y0) / h}"
            for label, x0, y0, x1, y1 in boxes
        ]
        yield f"labels/{path.stem}.txt", "\n".join(rows)


def voc(scenes, labels):
    for path, _, boxes in scenes:
        objects = "".join(
            f"<object><bndbox><ymax>{y1}</ymax><xmin>{x0 + 1}</xmin><xmax>{x1}</xmax><ymin>{y0 + 1}</ymin></bndbox>"
            f"<name>{label}</name></object>"
            for label, x0, y0, x1, y1 in boxes
        )
        yield f"Annotations/{path.stem}.xml", f"<annotation><filename>{path.name}</filename>{objects}</annotation>"


def labelme(scenes, labels):
    for path, _, boxes in scenes:
        shapes = [
            {"label": label, "shape_type": "rectangle", "points": [[x1, y0], [x0, y1]]}
            for label, x0, y0, x1, y1 in boxes
        ]
        yield f"json/{path.stem}.json", json.dumps({"shapes": shapes, "imagePath": f"..\\images\\{path.name}"})
