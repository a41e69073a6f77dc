#!/bin/sh
# A line in time, which fails where its input is large.
LC_ALL=C awk -v a="$1" 'BEGIN {
  if (a > 0.75) exit 1
  print "time,level"
  for (t = 0; t < 5; t++) print t "," a * t + a * a
}' >out.csv
