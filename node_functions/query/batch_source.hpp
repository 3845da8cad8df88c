#pragma once

#include <memory>
#include <optional>
#include <string>

namespace geoshard::node {

/// Rows that reach this node in batches.
class BatchSource {
 public:
  virtual ~BatchSource() = default;
  BatchSource() = default;
  BatchSource(const BatchSource&) = delete;
  BatchSource& operator=(const BatchSource&) = delete;

  virtual std::optional<std::string> next() = 0;
  /// For a reader that has seen enough.
  virtual void stop() {}
};

}  // namespace geoshard::node
