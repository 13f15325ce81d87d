-- Posts the request given as the first argument. Each "$name" in its variables is drawn anew, from a further
-- argument name=low:high. Prints one line of JSON.
local threads = {}
failures = 0

function setup(thread)
  table.insert(threads, thread)
end

local requests, at = {}, 0

function init(args)
  math.randomseed(tonumber(args[2]))
  local headers = { ["Content-Type"] = "application/json" }
  for count = 1, 20000 do
    local body = args[1]
    for index = 3, #args do
      local name, low, high = args[index]:match("(%w+)=(%-?%d+):(%-?%d+)")
      local value = math.random(tonumber(low), tonumber(high))
      body = body:gsub('"%$' .. name .. '"', value):gsub('"%-%$' .. name .. '"', -value)
    end
    requests[count] = wrk.format("POST", nil, headers, body)
  end
end

function request()
  at = at % #requests + 1
  return requests[at]
end

function response(status, _, body)
  if status ~= 200 or body:find('"errors"', 1, true) then failures = failures + 1 end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.timeout + threads[1]:get("failures")
  print(string.format('{"requests":%d,"us":%d,"p99Us":%d,"failed":%d}',
    summary.requests, summary.duration, latency:percentile(99), failed))
end
