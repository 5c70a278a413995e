# Builds records, round-trips them through text, and groups them.
[range(35000) | {id: ., name: "user-\(.)", tags: [range(. % 5) | "tag\(.)"], score: (. * 7919 % 1000)}]
| tojson | fromjson
| group_by(.score)
| map({score: .[0].score, names: (map(.name | ascii_upcase) | length), tags: (map(.tags[]) | unique)})
| length
