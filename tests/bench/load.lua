-- Sends the requests in a file by turns, and prints the totals.
function init()
  local requests, place = {}, 0
  for line in io.lines(os.getenv("REQUESTS")) do
    local path, headers = line:match("([^\t]*)\t(.*)")
    table.insert(requests, "GET " .. path .. " HTTP/1.1\r\n" .. headers:gsub("\t", "\r\n") .. "\r\n\r\n")
  end
  request = function()
    place = place % #requests + 1
    return requests[place]
  end
end

-- It must exist before init, or wrk would ask for one request and repeat it.
function request() end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.status + errors.connect + errors.read + errors.write + errors.timeout
  print(string.format("%d %d %d %d %d", summary.requests, summary.bytes, summary.duration, latency:percentile(99), failed))
end
