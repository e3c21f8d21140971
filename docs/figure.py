"""Copy the README's figure out of the notebook that draws it. `make notebooks` runs this."""

import base64
import json
from pathlib import Path

docs = Path(__file__).parent
cells = json.loads((docs.parent / "notebooks" / "5_promotion.ipynb").read_text("utf-8"))["cells"]
outputs = (output.get("data", {}) for cell in cells for output in cell.get("outputs", ()))
image = next(each["image/png"] for each in outputs if "image/png" in each)
(docs / "promotion.png").write_bytes(base64.b64decode(image))
