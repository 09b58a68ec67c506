#include "strips.h"

#include <mutex>
#include <optional>

namespace fressdet {
namespace {

constexpr int kFewestRows = 3;  // below which a cut costs more than it saves

// Hands out strips, and keeps what each thread has yet to claim of its own.
class Schedule {
 public:
  Schedule(const Feature& map, int widest, int threads) : unclaimed_(threads) {
    const int across = ceil_div(map.cols, widest);
    const int down = std::min(ceil_div(threads, int64_t(map.batch) * across), ceil_div(map.rows, kFewestRows));
    const auto cut = [](int size, int index, int parts) { return int(int64_t(size) * index / parts); };
    for (int image = 0; image < map.batch; ++image)
      for (int row = 0; row < down; ++row)
        for (int col = 0; col < across; ++col)
          fresh_.push_back({image, cut(map.rows, row, down), cut(map.rows, row + 1, down), cut(map.cols, col, across),
                            cut(map.cols, col + 1, across)});
  }

  std::optional<Strip> take(int thread) {
    const std::lock_guard<std::mutex> lock(mutex_);
    Strip& own = unclaimed_[thread];
    if (!fresh_.empty()) {
      own = fresh_.back();
      fresh_.pop_back();
      return own;
    }
    Strip& longest = *std::max_element(unclaimed_.begin(), unclaimed_.end(),
                                       [](const Strip& one, const Strip& other) { return rows(one) < rows(other); });
    if (rows(longest) < kFewestRows) return std::nullopt;
    const int middle = longest.bottom - rows(longest) / 2;
    own = longest;
    own.top = longest.bottom = middle;
    return own;
  }

  bool claim_row(int thread) {
    const std::lock_guard<std::mutex> lock(mutex_);
    Strip& own = unclaimed_[thread];
    if (own.top == own.bottom) return false;
    ++own.top;
    return true;
  }

 private:
  static int rows(const Strip& strip) { return strip.bottom - strip.top; }

  std::mutex mutex_;
  std::vector<Strip> fresh_, unclaimed_;
};

}  // namespace

void for_each_strip(const Call& call, const Feature& map, int widest,
                    const std::function<void(Strip, const ClaimRow&)>& task) {
  Schedule schedule(map, widest, call.threads());
  call.for_each_task(call.threads(), [&](int thread) {
    const ClaimRow claim_row = [&] { return schedule.claim_row(thread); };
    while (const std::optional<Strip> strip = schedule.take(thread)) task(*strip, claim_row);
  });
}

}  // namespace fressdet
