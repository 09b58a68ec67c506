// Draws an image and its rotated boxes, and handles zoom and pan. Positions are in the image's pixels.
const PAN_KEYS = { ArrowLeft: [40, 0], ArrowRight: [-40, 0], ArrowUp: [0, 40], ArrowDown: [0, -40] };
const ZOOM_KEYS = { "+": 1.25, "=": 1.25, "-": 0.8 };
const LABEL_LENGTH = 70; // a box shorter than this on the screen has no label

export class Viewer {
  #canvas;
  #picture = null;
  #size = { width: 1, height: 1 };
  #boxes = [];
  #scale = 1;
  #x = 0;
  #y = 0;

  constructor(canvas) {
    this.#canvas = canvas;
    new ResizeObserver(() => this.fit()).observe(canvas);
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.#zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.offsetX, event.offsetY);
    }, { passive: false });
    let last = null;
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      last = event;
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!canvas.hasPointerCapture(event.pointerId) || event.pointerId !== last.pointerId) return;
      this.#pan(event.clientX - last.clientX, event.clientY - last.clientY);
      last = event;
    });
    canvas.addEventListener("keydown", ({ key }) => {
      if (key in PAN_KEYS) this.#pan(...PAN_KEYS[key]);
      if (key in ZOOM_KEYS) this.#zoom(ZOOM_KEYS[key], canvas.clientWidth / 2, canvas.clientHeight / 2);
    });
  }

  // The picture may be smaller than the image that it shows.
  setPicture(picture, size = this.#size) {
    this.#picture = picture;
    this.#size = size;
    this.#draw();
  }

  setBoxes(boxes) {
    this.#boxes = boxes;
    this.#draw();
  }

  fit() {
    const { clientWidth, clientHeight } = this.#canvas;
    this.#scale = Math.min(clientWidth / this.#size.width, clientHeight / this.#size.height);
    this.#x = (clientWidth - this.#size.width * this.#scale) / 2;
    this.#y = (clientHeight - this.#size.height * this.#scale) / 2;
    this.#draw();
  }

  #pan(dx, dy) {
    this.#x += dx;
    this.#y += dy;
    this.#draw();
  }

  #zoom(wanted, x, y) {
    const factor = Math.min(Math.max(this.#scale * wanted, 0.005), 64) / this.#scale;
    this.#scale *= factor;
    this.#pan((this.#x - x) * (factor - 1), (this.#y - y) * (factor - 1));
  }

  #draw() {
    const canvas = this.#canvas, scale = this.#scale, context = canvas.getContext("2d");
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    if (!this.#picture) return;
    context.scale(devicePixelRatio, devicePixelRatio);
    context.translate(this.#x, this.#y);
    context.imageSmoothingEnabled = scale < 3;
    context.drawImage(this.#picture, 0, 0, this.#size.width * scale, this.#size.height * scale);
    context.font = "12px system-ui, sans-serif";
    context.textAlign = "center";
    context.lineJoin = "round";
    for (const box of this.#boxes) {
      const length = box.pixel_length * scale, width = box.pixel_width * scale, angle = box.pixel_angle;
      context.save();
      context.translate(box.pixel_x * scale, box.pixel_y * scale);
      context.fillStyle = box.colour;
      if (length > LABEL_LENGTH) {
        const top = -(length * Math.abs(Math.sin(angle)) + width * Math.abs(Math.cos(angle))) / 2 - 5;
        const label = `${box.class} ${box.score.toFixed(2)}`;
        context.lineWidth = 3;
        context.strokeText(label, 0, top);
        context.fillText(label, 0, top);
      }
      context.rotate(angle);
      context.strokeStyle = box.colour;
      context.lineWidth = 2;
      context.strokeRect(-length / 2, -width / 2, length, width);
      context.restore();
    }
  }
}
