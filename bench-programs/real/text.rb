# Strings, arrays and hashes too large to live inside Ruby's own object slots.
random = Random.new(1)
total = 0
4.times do
  rows = Array.new(40_000) { |n| { id: n, text: "word#{random.rand(1000)} " * (8 + n % 90), list: Array.new(n % 100, n) } }
  groups = rows.group_by { |row| row[:text][0, 7] }
  total += groups.sum { |_, members| members.map { |row| row[:text].upcase + "!" }.join.size }
end
puts total
