# Nested hashes and arrays of strings, built and dropped.
use strict;
use warnings;

srand(1);
my $total = 0;
for my $round (1 .. 3) {
    my %table;
    for my $n (1 .. 50_000) {
        my $line = join ' ', map { 'w' . int rand 5000 } 0 .. $n % 7;
        $table{"key$n"} = { words => [split / /, $line], text => $line x (1 + $n % 5) };
    }
    delete $table{"key" . (1 + int rand 50_000)} for 1 .. 20_000;
    $total += @{ $_->{words} } for values %table;
}
print "$total\n";
