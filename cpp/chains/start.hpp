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

// Sets the transform's scale, and finds a point inside the region at the given distance. The scale
// is `shared_scale` if a pilot ray bears that out, and else the median over the pilot rays.
Start start_at_distance(Transform& transform, Region& region, Random& random, double distance,
                        double shared_scale);

// Moves a position inside the region, shrinking it towards the nominal as far as that takes.
void move_inside(Transform& transform, Region& region, Vector& position);

}  // namespace koopset
