-- An in-memory database: a page cache of 4 KiB pages with headers, and many short-lived values.
CREATE TABLE items(id INTEGER PRIMARY KEY, kind TEXT, body TEXT);
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 170000)
INSERT INTO items SELECT i, 'kind' || (i * 7919 % 1000), printf('%.*c%d', 40 + i % 400, 'x', i) FROM n;
CREATE INDEX by_kind ON items(kind);
SELECT count(*), sum(length(bodies)) FROM (SELECT group_concat(upper(body)) AS bodies FROM items GROUP BY kind);
UPDATE items SET body = replace(substr(body, 1, 30), 'x', 'yz') || json_object('id', id, 'kind', kind) WHERE id % 3 = 0;
DELETE FROM items WHERE id % 5 = 0;
SELECT count(DISTINCT substr(body, -12)) FROM items;
