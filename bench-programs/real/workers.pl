# Four interpreter threads each build and rewrite tables of their own.
use strict;
use warnings;
use threads;

sub work {
    my ($seed) = @_;
    my $total = 0;
    for my $round (1 .. 6) {
        my %table;
        $table{"key$seed-$_"} = { id => $_, tags => [ map { "tag$_" } 1 .. $_ % 5 ], text => "x" x ($_ % 700) } for 1 .. 12000;
        $_->{text} .= join ",", @{ $_->{tags} } for values %table;
        $total += length $table{$_}{text} for sort keys %table;
    }
    return $total;
}

print $_->join, "\n" for map { threads->create(\&work, $_) } 1 .. 4;
