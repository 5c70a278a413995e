-- Short-lived trees and strings beside a long-lived table.
local function tree(depth)
  if depth == 0 then return {} end
  return { tree(depth - 1), tree(depth - 1) }
end

local function size(node)
  return node[1] and 1 + size(node[1]) + size(node[2]) or 1
end

local kept, total = {}, 0
for round = 1, 36 do
  total = total + size(tree(14))
  for n = 1, 8000 do
    kept[(round * 7919 + n * 31) % 100000] = { name = ("item" .. round .. "-" .. n):rep(1 + n % 4), n }
  end
end
print(total)
