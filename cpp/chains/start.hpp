// Where chains begin.
#pragma once

#include "hmc/random.hpp"
#include "targets/region.hpp"

namespace koopset {

struct Start {
  Vector position;
  double scale;
  double logit_distance;  // the one asked for, or the nearest that was reached
};

// Sets the transform's scale by pilot rays, and finds a point inside the region at the given
// distance.
Start start_at_distance(Transform& transform, Region& region, Random& random, double distance);

// Moves a position inside the region, shrinking it towards the nominal as far as that takes.
void move_inside(Transform& transform, Region& region, Vector& position);

}  // namespace koopset
