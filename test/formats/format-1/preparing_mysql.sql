CREATE TABLE `account` (
  `id` int(11) NOT NULL,
  `balance` int(11) NOT NULL,
  PRIMARY KEY (`id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci;
INSERT INTO `account` VALUES
(3,100);
CREATE TABLE `entente_markers` (
  `marker` varbinary(255) NOT NULL,
  `outcome` varchar(9) NOT NULL,
  `note` longtext DEFAULT NULL,
  PRIMARY KEY (`marker`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci;
CREATE TABLE `entente_ticket` (
  `id` int(11) NOT NULL,
  `ticket` bigint(20) NOT NULL,
  PRIMARY KEY (`id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci;
INSERT INTO `entente_ticket` VALUES
(1,0);
XA START 'entente.2853a7e6a863-115q8b-3.e6525191';
UPDATE `account` SET `balance` = 101 WHERE `id` = 3;
XA END 'entente.2853a7e6a863-115q8b-3.e6525191';
XA PREPARE 'entente.2853a7e6a863-115q8b-3.e6525191';
