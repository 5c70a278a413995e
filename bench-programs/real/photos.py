"""An image server with a thread for each connection, and four clients that ask it for thumbnails."""

import io
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from PIL import Image, ImageFilter


def jpeg(image: Image.Image) -> bytes:
    file = io.BytesIO()
    image.save(file, "JPEG")
    return file.getvalue()


def photograph(width: int) -> bytes:
    bands = [Image.radial_gradient("L"), Image.linear_gradient("L"), Image.radial_gradient("L")]
    return jpeg(Image.merge("RGB", bands).resize((width, width * 3 // 4), 0))


PHOTOS = [photograph(width) for width in (1200, 2000, 2800, 3600)]


class Thumbnails(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        number = int(self.path[1:])
        image = Image.open(io.BytesIO(PHOTOS[number * 7 // 3 % 4])).convert("RGBA")
        image = image.reduce(3 + number % 3).rotate(90, expand=True).filter(ImageFilter.SHARPEN)
        self.send_response_only(200)
        self.end_headers()
        self.wfile.write(jpeg(image.convert("RGB")))


def fetch(number: int) -> int:
    connection = HTTPConnection("127.0.0.1", server.server_port)
    connection.request("GET", f"/{number}")
    return len(connection.getresponse().read())


server = ThreadingHTTPServer(("127.0.0.1", 0), Thumbnails)
threading.Thread(target=server.serve_forever, daemon=True).start()
with ThreadPoolExecutor(4) as clients:
    assert min(clients.map(fetch, range(32))) > 1000
