#include "extension/core/nearest/gauge.hpp"

#include "extension/core/sphere/spheroid.hpp"

namespace geoshard {
namespace {

using Floats = SlotQueue::Floats;

/// More than the rounding of a few operations on floats of up to 720 degrees.
constexpr float kLongitudeSlack = 1.5e-4F;

/// Of up to 90 degrees. The series ends on a negative term, so it is never too large.
Floats sine_at_least(Floats degrees) {
  const Floats x = degrees * static_cast<float>(kRadiansPerDegree);
  const Floats square = x * x;
  return x * (1 - square * (1.0F / 6 - square * (1.0F / 120 - square * (1.0F / 5040))));
}

Floats lesser(Floats a, Floats b) { return a < b ? a : b; }
Floats greater(Floats a, Floats b) { return a > b ? a : b; }

Floats least_cosine(Floats south, Floats north) {
  return sine_at_least(greater(lesser(90 - north, 90 + south), Floats{}));
}

}  // namespace

void Gauge::measure_on_sphere(const BoxBlock& block, SlotQueue& out) const {
  const Floats own_cosine = least_cosine(Floats{} + from_.ymin, Floats{} + from_.ymax);
  out.fill(block, [&](Floats xmin, Floats ymin, Floats xmax, Floats ymax) {
    const Floats direct = gap(xmin - from_.xmax, from_.xmin - xmax);
    // Round the other way, the gap is what the two boxes leave of the circle.
    const Floats span = greater(xmax - from_.xmin, from_.xmax - xmin);
    const Floats east = lesser(direct, greater(360 - kLongitudeSlack - span, Floats{}));
    const Floats north = gap(ymin - from_.ymax, from_.ymin - ymax);

    // The haversine formula gives the chord. For a tall box the distance to a meridian says more.
    const Floats half_north = sine_at_least(north / 2);
    const Floats half_east = sine_at_least(east / 2);
    const Floats chord = 2 * root(half_north * half_north +
                                  own_cosine * least_cosine(ymin, ymax) * half_east * half_east);
    const Floats to_meridian = own_cosine * sine_at_least(lesser(east, Floats{} + 90));
    return greater(chord * (1 + chord * chord / 24), to_meridian) * (1 - 4e-6F);
  });
}

}  // namespace geoshard
