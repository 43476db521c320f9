# Passes one request at a time from port 9000 to s3s-fs on 9001. That checks If-Match and writes in two steps, so
# without this it lets two changes both win. Perl, because every Debian image has it.
use strict;
use Fcntl ':flock';
use IO::Socket::INET;

$SIG{CHLD} = 'IGNORE';
my $listener = IO::Socket::INET->new(LocalPort => 9000, Listen => 128, ReuseAddr => 1) or die $!;
while (1) {
    my $caller = $listener->accept or next;
    next if fork;
    my $head = do { local $/ = "\r\n\r\n"; <$caller> } or exit;
    my ($length) = $head =~ /^content-length: *(\d+)/mi;
    read($caller, my $body, $length // 0) == ($length // 0) or exit;
    $head =~ s/\r\n/\r\nConnection: close\r\n/;

    open my $turn, '>', '/tmp/turn' or die $!;
    flock $turn, LOCK_EX;
    my $bucket = IO::Socket::INET->new('127.0.0.1:9001') or exit;
    print $bucket $head, $body;
    my $answer = do { local $/; <$bucket> };
    close $turn;
    print $caller $answer;
    exit;
}
