-- One round of wrk, on one thread. Every answer is tallied, for load.py to judge.
-- The clocks run from the end of a lead-in to the last request, so that neither opening the
-- connections nor draining them is counted.

local ffi = require("ffi")
ffi.cdef([[
  typedef struct { long seconds, nanoseconds; } timespec;
  int clock_gettime(int clock, timespec *time);
  int usleep(unsigned microseconds);
]])

local MONOTONIC, time = 1, ffi.new("timespec")
local requests, answers = {}, {}
local sent, answered = -1, 0
local output, cpu_clock, seconds, most, connections, first, last

local function read(clock)
  assert(ffi.C.clock_gettime(clock, time) == 0, "the process has ended")
  return tonumber(time.seconds) + tonumber(time.nanoseconds) / 1e9
end

local function mark()
  return { answered = answered, wall = read(MONOTONIC), cpu = read(cpu_clock) }
end

function init(args)
  local file = assert(io.open(args[1], "rb"))
  for size in file:lines() do
    requests[#requests + 1] = file:read(tonumber(size))
  end
  output = args[2]
  cpu_clock, seconds = tonumber(args[3]), tonumber(args[4])
  most, connections = tonumber(args[5]), tonumber(args[6])
end

function request()
  if sent < 0 then -- wrk asks for one request to look at, and does not send it.
    sent = 0
    return requests[1]
  end
  if sent == 0 then -- Let the server accept every connection before any of them keeps it busy.
    ffi.C.usleep(200 * connections)
  end
  if last or sent >= most then
    return ""
  end
  sent = sent + 1
  return requests[(sent - 1) % #requests + 1]
end

local function finish()
  local file = assert(io.open(output, "wb"))
  local counted = last.answered - first.answered
  file:write(sent, " ", counted, " ", last.wall - first.wall, " ", last.cpu - first.cpu, "\n")
  for status, bodies in pairs(answers) do
    for body, count in pairs(bodies) do
      file:write(status, " ", count, " ", #body, "\n", body)
    end
  end
  file:close()
  os.exit(0) -- wrk would sleep out its whole duration.
end

-- A server works through its connections in waves, so end at the same point of one as we began.
local function time_is_up()
  return (answered - first.answered) % connections == 0 and read(MONOTONIC) - first.wall >= seconds
end

function response(status, _, body)
  answered = answered + 1
  answers[status] = answers[status] or {}
  answers[status][body] = (answers[status][body] or 0) + 1
  if not first then
    first = answered >= 2 * connections - 1 and mark() or nil
  elseif not last and (sent >= most or time_is_up()) then
    last = mark()
  end
  if last and answered == sent then
    finish()
  end
end
