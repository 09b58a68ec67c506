// Greedy suppression by polygon IoU in float64: the quick twin of fressdet.geometry.suppress.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <new>
#include <vector>

#include "platform.h"

namespace {

constexpr int kRowStride = 5;  // centre x and y, length, width, angle

struct Point {
  double x, y;
};

struct Box {
  Point centre, half, reach;  // `reach` is half the size of the upright box around it
  double cos, sin, area;

  explicit Box(const double* row)
      : centre{row[0], row[1]},
        half{row[2] / 2, row[3] / 2},
        cos(std::cos(row[4])),
        sin(std::sin(row[4])),
        area(row[2] * row[3]) {
    reach = {half.x * std::abs(cos) + half.y * std::abs(sin), half.x * std::abs(sin) + half.y * std::abs(cos)};
  }

  Point in_frame(Point offset) const { return {offset.x * cos + offset.y * sin, offset.y * cos - offset.x * sin}; }
};

// The length that [-half, half] shares with [centre - reach, centre + reach].
double shared_length(double half, double centre, double reach) {
  return std::max(std::min(half, centre + reach) - std::max(-half, centre - reach), 0.0);
}

// Keeps the part with x <= limit, then turns it a quarter, so that four calls clip to a rectangle.
int clip_and_turn(const Point* from, int count, double limit, Point* to) {
  int kept = 0;
  for (int index = 0; index < count; ++index) {
    const Point a = from[index], b = from[index + 1 < count ? index + 1 : 0];
    if (a.x <= limit) to[kept++] = {a.y, -a.x};
    if ((a.x <= limit) != (b.x <= limit)) to[kept++] = {a.y + (b.y - a.y) * (limit - a.x) / (b.x - a.x), -limit};
  }
  return kept;
}

bool overlaps_by_more(const Box& first, const Box& second, double iou) {
  const Point offset{second.centre.x - first.centre.x, second.centre.y - first.centre.y};
  const double needed = iou * (first.area + second.area) / (1 + iou);  // the shared area that gives this IoU
  // Cheap upper bounds settle most pairs: the upright boxes, then the box around one in the other's frame.
  if (shared_length(first.reach.x, offset.x, second.reach.x) * shared_length(first.reach.y, offset.y, second.reach.y) <=
          needed ||
      std::min(first.area, second.area) <= needed)
    return false;
  const Point centre = first.in_frame(offset), axis = first.in_frame({second.cos, second.sin});
  const Point u{axis.x * second.half.x, axis.y * second.half.x}, v{-axis.y * second.half.y, axis.x * second.half.y};
  if (shared_length(first.half.x, centre.x, std::abs(u.x) + std::abs(v.x)) *
          shared_length(first.half.y, centre.y, std::abs(u.y) + std::abs(v.y)) <=
      needed)
    return false;

  Point outline[64], spare[64];  // a clip at most doubles the corners, even if rounding dents the outline
  int count = 0;
  for (const Point sign : {Point{-1, -1}, Point{1, -1}, Point{1, 1}, Point{-1, 1}})
    outline[count++] = {centre.x + sign.x * u.x + sign.y * v.x, centre.y + sign.x * u.y + sign.y * v.y};
  for (int half_turn = 0; half_turn < 2; ++half_turn) {
    count = clip_and_turn(outline, count, first.half.x, spare);
    count = clip_and_turn(spare, count, first.half.y, outline);
  }
  double doubled = 0;
  for (int index = 0, before = count - 1; index < count; before = index++)
    doubled += outline[before].x * outline[index].y - outline[before].y * outline[index].x;
  return std::abs(doubled) / 2 > needed;
}

// Finds the kept boxes near a candidate.
class Grid {
 public:
  explicit Grid(const std::vector<Box>& boxes) : low_(boxes[0].centre), cells_(kSide * kSide) {
    Point high = low_;
    double typical = 0;
    for (const Box& box : boxes) {
      low_ = {std::min(low_.x, box.centre.x), std::min(low_.y, box.centre.y)};
      high = {std::max(high.x, box.centre.x), std::max(high.y, box.centre.y)};
      typical += (box.reach.x + box.reach.y) / boxes.size();
    }
    size_ = std::max({typical, (high.x - low_.x) / kSide, (high.y - low_.y) / kSide, 1e-9});
  }

  // Calls `visit(cell)` on the cells under a box until it returns true.
  template <class Visit>
  bool any_cell(const Box& box, Visit visit) {
    const auto cell = [&](double offset) { return int(std::fmin(std::fmax(offset / size_, 0), kSide - 1)); };
    const Point at{box.centre.x - low_.x, box.centre.y - low_.y};
    const int left = cell(at.x - box.reach.x), right = cell(at.x + box.reach.x), bottom = cell(at.y + box.reach.y);
    for (int y = cell(at.y - box.reach.y); y <= bottom; ++y)
      for (int x = left; x <= right; ++x)
        if (visit(cells_[y * kSide + x])) return true;
    return false;
  }

 private:
  static constexpr int kSide = 64;
  Point low_;
  double size_;
  std::vector<std::vector<int64_t>> cells_;
};

}  // namespace

// `rows` is (count, 5), best first. Returns false if memory ran out.
EXPORTED bool fressdet_survivors(const double* rows, const int64_t* class_ids, int64_t count, double iou,
                                 bool* kept) try {
  assert(count >= 0);
  if (!count) return true;
  std::vector<Box> boxes;
  for (int64_t index = 0; index < count; ++index) boxes.emplace_back(rows + index * kRowStride);
  Grid grid(boxes);
  std::vector<int64_t> last_met(count, -1);  // two boxes can share several cells
  for (int64_t index = 0; index < count; ++index) {
    kept[index] = iou >= 1 || !grid.any_cell(boxes[index], [&](const std::vector<int64_t>& cell) {
      for (const int64_t better : cell) {
        if (last_met[better] == index || class_ids[better] != class_ids[index]) continue;
        last_met[better] = index;
        if (overlaps_by_more(boxes[better], boxes[index], iou)) return true;
      }
      return false;
    });
    if (kept[index])
      grid.any_cell(boxes[index], [&](std::vector<int64_t>& cell) {
        cell.push_back(index);
        return false;
      });
  }
  return true;
} catch (const std::bad_alloc&) {
  return false;
}
