//! The roles, and what each may call.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Reader,
    Node,
    Admin,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Reader => "reader",
            Self::Node => "node",
            Self::Admin => "admin",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Reader, Self::Node, Self::Admin].into_iter().find(|role| role.name().eq_ignore_ascii_case(name))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// Who may make a call. An admin may make them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Needs no credentials.
    Open,
    AnyRole,
    Only(Role),
}

impl Access {
    /// An RPC that nobody thought to list here is for admins.
    pub fn to_rpc(service: &str, method: &str) -> Self {
        match (service, method) {
            ("grpc.health.v1.Health", _) => Self::Open,
            ("grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection", _) => Self::AnyRole,
            ("copyset.v1.PlacementService", "GetPlacement" | "ListPlacements" | "Watch") => Self::AnyRole,
            (
                "copyset.v1.PlacementService",
                "AssignCopyset"
                | "BatchAssignCopysets"
                | "CommitObjects"
                | "ReleaseObjects"
                | "ReportMoves"
                | "ReportLostReplicas"
                | "Heartbeat"
                | "StartInventory"
                | "ReportInventory",
            )
            | ("copyset.v1.SizeService", "UpdateSizes") => Self::Only(Role::Node),
            (
                "copyset.v1.AdminService",
                "ListNodes" | "GetNode" | "CheckStop" | "ListOutages" | "ListPools" | "ListCopysets" | "ListGroups"
                | "ListLostObjects" | "GetRisk" | "GetStatus" | "ListMoves" | "ListAuditEntries",
            ) => Self::Only(Role::Reader),
            _ => Self::Only(Role::Admin),
        }
    }

    pub fn allows(self, role: Role) -> bool {
        role == Role::Admin || !matches!(self, Self::Only(needed) if needed != role)
    }
}

impl fmt::Display for Access {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Open | Self::AnyRole => formatter.write_str("any role"),
            Self::Only(Role::Admin) => formatter.write_str("admin"),
            Self::Only(role) => write!(formatter, "{role} or admin"),
        }
    }
}
