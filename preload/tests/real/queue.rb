# ruby queue.rb COUNT: passes numbers from one thread to another. Exits with 1 if their sum is wrong.
count = Integer(ARGV[0])
queue = SizedQueue.new(4)
Thread.new { count.times { |number| queue << number } }
abort "wrong sum" unless count.times.sum { queue.pop } == count * (count - 1) / 2
