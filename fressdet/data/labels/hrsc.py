"""HRSC2016's `<HRSC_Image>`. A box has its centre, its size, and an angle in radians, clockwise."""

from fressdet.data.labels.collector import Collector
from fressdet.data.labels.voc import checked_radians
from fressdet.data.labels.xml import XmlFile, child_numbers

_FORM = "an <HRSC_Object> with a <Class_ID>, and mbox_cx, mbox_cy, mbox_w, mbox_h, mbox_ang"


def read_hrsc(file: XmlFile, collector: Collector) -> None:
    rules = collector.rules
    collector.check_size(file.path, file.root.findtext("Img_SizeWidth"), file.root.findtext("Img_SizeHeight"))
    for item in file.root.iter("HRSC_Object"):
        with collector.entry(file.place(item), _FORM):
            # A class id is a kind of ship, which most datasets do not tell apart.
            name = item.findtext("Class_ID")
            if not rules.knows(name) and (rules.knows("ship") or len(rules.classes) == 1):
                name = "ship" if rules.knows("ship") else None
            x, y, width, height, angle = child_numbers(item, "mbox_cx", "mbox_cy", "mbox_w", "mbox_h", "mbox_ang")
            collector.turned(x, y, width, height, checked_radians(angle), collector.class_id(name))
