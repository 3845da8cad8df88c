#pragma once

#include <exception>
#include <string>
#include <utility>

namespace geoshard {

/// The SQLSTATEs that we raise ourselves, under the names of PostgreSQL's manual.
namespace sqlstate {
inline constexpr const char* kUnableToConnect = "08001";
inline constexpr const char* kConnectionFailure = "08006";
inline constexpr const char* kProtocolViolation = "08P01";
inline constexpr const char* kFeatureNotSupported = "0A000";
inline constexpr const char* kNullValueNotAllowed = "22004";
inline constexpr const char* kInvalidParameterValue = "22023";
inline constexpr const char* kInvalidBinaryRepresentation = "22P03";
inline constexpr const char* kActiveSqlTransaction = "25001";
inline constexpr const char* kInFailedSqlTransaction = "25P02";
inline constexpr const char* kDependentObjectsStillExist = "2BP01";
inline constexpr const char* kPasswordRequired = "2F003";
inline constexpr const char* kSerializationFailure = "40001";
inline constexpr const char* kInsufficientPrivilege = "42501";
inline constexpr const char* kAmbiguousColumn = "42702";
inline constexpr const char* kUndefinedColumn = "42703";
inline constexpr const char* kUndefinedObject = "42704";
inline constexpr const char* kDuplicateObject = "42710";
inline constexpr const char* kDatatypeMismatch = "42804";
inline constexpr const char* kWrongObjectType = "42809";
inline constexpr const char* kInsufficientResources = "53000";
inline constexpr const char* kProgramLimitExceeded = "54000";
inline constexpr const char* kObjectNotInPrerequisiteState = "55000";
inline constexpr const char* kObjectInUse = "55006";
inline constexpr const char* kLockNotAvailable = "55P03";
inline constexpr const char* kSnapshotTooOld = "72000";
inline constexpr const char* kInternalError = "XX000";
}  // namespace sqlstate

/// An error for the user. The bridge turns it into an ereport with the same fields.
///
///     throw Error(sqlstate::kUndefinedObject, "no such node").with_hint("Call add_node.");
struct Error : std::exception {
  Error(std::string error_code, std::string primary_message)
      : code(std::move(error_code)), message(std::move(primary_message)) {}

  Error with_detail(std::string text) && {
    detail = std::move(text);
    return std::move(*this);
  }
  Error with_hint(std::string text) && {
    hint = std::move(text);
    return std::move(*this);
  }

  [[nodiscard]] const char* what() const noexcept override { return message.c_str(); }

  std::string code;
  std::string message;
  std::string detail;
  std::string hint;
  std::string context;
};

}  // namespace geoshard
