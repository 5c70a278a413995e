// An HTTP server and its clients on loopback, moving compressed buffers of many sizes.
const crypto = require("crypto");
const http = require("http");
const { gzip, gunzipSync } = require("zlib");

const server = http.createServer((request, response) => {
  const n = Number(request.url.slice(1));
  gzip(Buffer.alloc((n * 7919) % 300000, String(n)), (_, packed) => response.end(packed));
});

const get = (n) =>
  new Promise((resolve, reject) => {
    const options = { host: "127.0.0.1", port: server.address().port, path: `/${n}` };
    http.get(options, async (response) => {
      const chunks = [];
      for await (const chunk of response) chunks.push(chunk);
      resolve(gunzipSync(Buffer.concat(chunks)));
    }).on("error", reject);
  });

server.listen(0, "127.0.0.1", async () => {
  const hash = crypto.createHash("sha256");
  for (let n = 0; n < 4000; n += 20) {
    for (const body of await Promise.all(Array.from({ length: 20 }, (_, i) => get(n + i)))) hash.update(body);
  }
  console.log(hash.digest("hex"));
  server.close();
  server.closeAllConnections();
});
